#!/usr/bin/env bash
# Installs those of the given Debian packages that are missing, with sudo only if it must.
# Its own messages go to standard error, and apt's output to standard output.
set -euo pipefail

say() { echo "shapeopt: $*" >&2; }
fail() { say "$*"; exit 1; }

command -v dpkg-query >/dev/null ||
  fail "the installer needs Debian or Ubuntu. Elsewhere, install Firedrake yourself and activate it, or use the image in docker/."

missing=()
for package in "$@"; do
  [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

say "installing system packages: ${missing[*]}"
as_root=(env DEBIAN_FRONTEND=noninteractive)
if [[ $(id -u) != 0 ]]; then
  command -v sudo >/dev/null ||
    fail "that needs root, and there is no sudo. Have an administrator run: apt-get install ${missing[*]}"
  as_root=(sudo "${as_root[@]}")
fi

# After an interruption, apt refuses to work until dpkg has finished what it began.
"${as_root[@]}" dpkg --configure --pending || say "dpkg could not finish an earlier installation"
{
  "${as_root[@]}" apt-get update -qq &&
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
} || fail "apt-get failed. Install the packages above, then run this again."
