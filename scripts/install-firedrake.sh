#!/usr/bin/env bash
# Install Firedrake with PETSc, hypre, MUMPS, CHOLMOD and Netgen.
#
#   scripts/install-firedrake.sh DIRECTORY
#
# DIRECTORY becomes a virtual environment. Each finished step leaves a stamp in it, so a second run
# carries on after the last one. PETSc comes from conda-forge if micromamba, mamba or conda is on
# PATH, and is otherwise compiled on apt's libraries. FIREDARCY_INSTALLER names one of the four.
set -euo pipefail

FIREDRAKE_VERSION=2026.10.0

if [ $# -ne 1 ]; then
  echo "usage: $0 DIRECTORY" >&2
  exit 2
fi

refuse() {
  printf '%s\n' "$@" >&2
  exit 1
}

# Print the first of these programs that is on PATH, and that FIREDARCY_INSTALLER allows.
first_of() {
  local name
  for name in "$@"; do
    if [ "${FIREDARCY_INSTALLER:-$name}" = "$name" ] && command -v "$name"; then return; fi
  done
}

check() {
  cd "$prefix"
  # This also compiles the modules. Without their bytecode, each import takes seconds longer.
  PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 bin/python - <<'PYTHON'
import firedrake as fd
import matplotlib.pyplot
import netgen.occ
import scipy.ndimage
import scipy.optimize
import scipy.spatial

assert abs(fd.assemble(1 * fd.dx(fd.UnitSquareMesh(2, 2))) - 1) < 1e-12
for package in ("hypre", "mumps", "cholmod"):
    assert fd.PETSc.Sys.hasExternalPackage(package), f"PETSc was built without {package}"
PYTHON
  rm -rf "$prefix/build"
}

# step FUNCTION DESCRIPTION: run it with its output in the log, unless its stamp exists.
step() {
  if [ -e "$stamps/$1" ]; then
    echo "  done before: $2"
    return
  fi
  echo "  $(date +%H:%M) $2"
  # Inside an `if` or an `||` list the subshell would ignore `set -e`.
  set +e
  local TIMEFORMAT="Step $1 took %0R s, with %0U s of user and %0S s of system CPU time."
  { time (
    set -e
    "$1"
  ); } >>"$log" 2>&1
  local status=$?
  set -e
  if [ $status -ne 0 ]; then
    tail -n 25 "$log" >&2
    echo "This step failed: $2. The full log is $log. Run make again to resume." >&2
    exit $status
  fi
  touch "$stamps/$1"
}

pip() { "$prefix/bin/python" -m pip "$@"; }

case ${FIREDARCY_INSTALLER:-} in
  '' | micromamba | mamba | conda | apt) ;;
  *) refuse "FIREDARCY_INSTALLER must be micromamba, mamba, conda or apt, not $FIREDARCY_INSTALLER." ;;
esac
by_hand="Or install Firedrake with Netgen by https://www.firedrakeproject.org/install.html,
activate its environment, and run make again."
[ "$(uname -s)" = Linux ] || refuse "This installer needs Linux, and this is $(uname -s)." "$by_hand"
[ ! -d "$1/conda-meta" ] || refuse \
  "$1 is a conda environment, which this installer did not make and will not change." \
  "Activate it if it has Firedrake, or set XDG_CACHE_HOME to another folder."

scripts=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$1"
prefix=$(cd "$1" && pwd)
stamps=$prefix/stamps
log=$prefix/install.log
mkdir -p "$stamps"

# Two clones may start at once; the second waits and then finds the stamps.
exec 9>"$prefix/lock"
flock -n 9 || { echo "Waiting for another installation in $prefix" && flock 9; }

if [ -e "$stamps/check" ]; then
  echo "Firedrake is already installed in $prefix"
  exit
fi

# An installation goes on in the way that it began, whatever has come onto PATH since.
manager=$(first_of micromamba mamba conda)
if [ -e "$stamps/conda_packages" ]; then
  way=conda
elif [ -e "$stamps/environment" ]; then
  way=apt
elif [ -n "$manager" ]; then
  way=conda
elif [ "${FIREDARCY_INSTALLER:-apt}" = apt ] && command -v apt-get >/dev/null; then
  way=apt
else
  refuse "This installer needs ${FIREDARCY_INSTALLER:-micromamba, mamba, conda or apt} on PATH." \
    "Put it there, and run make again." "$by_hand"
fi

echo "Installing Firedrake $FIREDRAKE_VERSION in $prefix"
echo "Log: $log"
unset PETSC_DIR PETSC_ARCH
source "$scripts/install/$way.sh"
install_all
step check "checking the installation"
echo "Firedrake is installed."
