#!/usr/bin/env bash
# Prints the Python to run shapeopt with: the active one if it has a suitable Firedrake,
# or else the one that install.sh builds in the cache. $1 says what is needed: see use_active.py.
set -euo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${SHAPEOPT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/shapeopt}

[[ $cache == /* ]] || cache=$PWD/$cache

# Only the compiled packages name the folder, so that other new pins rebuild nothing.
built=
if command -v sha256sum >/dev/null; then
  compiled=$(grep -E '^(petsc|petsc4py|h5py|firedrake)==' "$here/versions.txt" | LC_ALL=C sort | sha256sum)
  built=$cache/stack-${compiled:0:12}
fi

if command -v python3 >/dev/null && [[ -z $built || $(command -v python3) != "$built"/* ]]; then
  python3 "$here/use_active.py" "$cache" "${1:-tools}" && exit 0
  # A suitable Firedrake that could not be completed is no reason for a long build.
  (($? != 3)) || exit 1
fi
if [[ -z $built ]]; then
  echo "shapeopt: no suitable Firedrake is active, and building one needs Debian's tools, such as sha256sum. Activate one, or use the image in docker/." >&2
  exit 1
fi
"$here/install.sh" "$built"
echo "$built/bin/python"
