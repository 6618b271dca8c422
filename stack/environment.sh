#!/usr/bin/env bash
# Prints the Python to run shapeopt with: the active one if it has a suitable Firedrake,
# or else the one that install.sh builds in the cache.
set -euo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${SHAPEOPT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/shapeopt}

# Only the compiled packages name the folder, so that other new pins rebuild nothing.
compiled=$(grep -E '^(petsc|petsc4py|h5py|firedrake)==' "$here/versions.txt" | LC_ALL=C sort | sha256sum)
[[ $cache == /* ]] || cache=$PWD/$cache
built=$cache/stack-${compiled:0:12}

if command -v python3 >/dev/null && [[ $(command -v python3) != "$built"/* ]]; then
  python3 "$here/use_active.py" "$cache" && exit 0
  # A suitable Firedrake that could not be completed is no reason for a long build.
  (($? != 3)) || exit 1
fi
"$here/install.sh" "$built"
echo "$built/bin/python"
