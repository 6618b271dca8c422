#!/usr/bin/env bash
# Builds PETSc, SLEPc, Firedrake and shapeopt's other dependencies into the virtual environment $1,
# from Debian's packages and PyPI alone. Finished steps are stamped, so a second call goes on
# where the first one stopped.
set -euo pipefail
exec >&2

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
mkdir -p "${1:?usage: install.sh DIRECTORY}"
venv=$(cd "$1" && pwd)
stamps=$venv/stamps
log=$venv/install.log
mkdir -p "$stamps"

# The release that Firedrake asks for. It is not in versions.txt, whose pins compile nothing new.
slepc_version=3.26.0

say() { echo "shapeopt: $*"; }
fail() { say "$*"; exit 1; }

pinned() { "$venv/bin/python" -m pip install --constraint "$here/versions.txt" "$@"; }
# An isolated build would compile its own, older mpi4py and numpy.
compile() { pinned --no-deps --no-build-isolation --no-cache-dir --force-reinstall "$@"; }

build_tools() {
  /usr/bin/python3 -m venv "$venv"
  pinned --upgrade pip setuptools wheel Cython numpy patchelf mpi4py pkgconfig pybind11 rtree firedrake-rtree
  # Now, so that a processor without a wheel does not fail after the long steps.
  pinned gmsh || fail "Gmsh could not be installed. On Linux, PyPI has it only for x86-64; see docs/installing.md."
}

petsc() {
  local hdf5
  hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
  # No hypre: this PETSc does not compile against Debian's.
  PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-make-np=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc)
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
    --with-zlib --with-metis --with-mumps --with-scalapack-lib=-lscalapack-openmpi
    --with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]
    --with-ptscotch-include=/usr/include/scotch
    --with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so,libscotcherr.so]
    --with-suitesparse-include=/usr/include/suitesparse
    --with-suitesparse-lib=[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libamd.so]" \
    compile petsc
}

find_petsc() { PETSC_DIR=$("$venv/bin/python" -m petsc --prefix) && export PETSC_DIR; }

# -O1 compiles the generated bindings three times faster than Python's default flags.
petsc4py() { find_petsc; CFLAGS="-O1 -g0" compile petsc4py; }

h5py() { CFLAGS="-O1 -g0" CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi compile --no-binary h5py h5py; }

firedrake() {
  find_petsc
  pinned petsctools libsupermesh
  CFLAGS="-O2 -g0" CXXFLAGS="-O2 -g0" CC=mpicc CXX=mpicxx compile firedrake
}

python_packages() {
  find_petsc
  pinned --requirement "$here/requirements.txt"
  "$venv/bin/python" -c "import firedrake, gmsh"
}

slepc() { find_petsc; compile "slepc==$slepc_version"; }

slepc4py() {
  find_petsc
  SLEPC_DIR=$("$venv/bin/python" -c "import slepc; print(slepc.get_slepc_dir())")
  SLEPC_DIR=$SLEPC_DIR CFLAGS="-O1 -g0" compile "slepc4py==$slepc_version"
  "$venv/bin/python" -c "from slepc4py import SLEPc"
}

stamped() { [[ -f $stamps/$1 && $(<"$stamps/$1") == "$2" ]]; }

# step FUNCTION DESCRIPTION [FINGERPRINT]: runs it unless it is stamped with that fingerprint.
number=0
step() {
  local stamp=$stamps/$1 fingerprint=${3:-done} started=$SECONDS minutes=0 job
  number=$((number + 1))
  stamped "$1" "$fingerprint" && return
  say "[$number/8] $2"
  "$1" >>"$log" 2>&1 &
  job=$!
  # Background jobs ignore Ctrl-C, so end the whole tree by hand.
  trap 'end_tree $job; fail "interrupted. Run the same command to go on from this step."' INT TERM
  while kill -0 "$job" 2>/dev/null; do
    sleep 0.2
    ((SECONDS - started < 60 * (minutes + 1))) || say "      $((++minutes)) min"
  done
  trap - INT TERM
  wait "$job" || { tail -n 25 "$log"; fail "this step failed; see $log. Run the same command to try it again."; }
  echo "$fingerprint" >"$stamp"
}

# A parent is ended before its children, or it would start others.
end_tree() {
  local child children
  children=$(cat /proc/"$1"/task/*/children 2>/dev/null) || true
  kill "$1" 2>/dev/null || true
  for child in $children; do end_tree "$child"; done
}

fingerprint=$(cat "$here"/*.txt | sha256sum)
ready() { stamped python_packages "$fingerprint" && stamped slepc4py "$slepc_version"; }
ready && exit 0

exec 9>"$venv/lock"
flock -n 9 || { say "waiting for another installation into $venv"; flock 9; }
ready && exit 0

if stamped firedrake done; then
  say "bringing $venv up to date (log: $log)"
else
  say "setting up $venv (about 15 minutes, once; log: $log)"
fi
unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH
export PATH=$venv/bin:$PATH OMP_NUM_THREADS=1
if ((EUID == 0)); then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi

# shellcheck disable=SC2046
"$here/apt-install.sh" $(<"$here/system-packages.txt") >>"$log" || fail "see $log"
step build_tools "build tools"
step petsc "PETSc (about 6 minutes)"
step petsc4py "petsc4py (about 2 minutes)"
step h5py "parallel h5py (about 1 minute)"
step firedrake "Firedrake (about 2 minutes)"
step python_packages "Python packages" "$fingerprint"
step slepc "SLEPc (about 1 minute)" "$slepc_version"
step slepc4py "slepc4py (about 1 minute)" "$slepc_version"
say "ready"
