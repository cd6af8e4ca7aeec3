# The steps that take compilers and libraries from apt, and compile PETSc and Firedrake.
# scripts/install-firedrake.sh sources this file.

PETSC_VERSION=3.26.0
SYSTEM_PACKAGES=(
  build-essential pkg-config python3-dev python3-venv zlib1g-dev libgl1
  openmpi-bin libopenmpi-dev libopenblas-dev libscalapack-openmpi-dev libhdf5-openmpi-dev
  libhypre-dev libmumps-dev libsuitesparse-dev libmetis-dev libptscotch-dev
)
source_tree=$prefix/build/petsc-$PETSC_VERSION

as_root() {
  if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

missing_packages() {
  local package
  for package in "${SYSTEM_PACKAGES[@]}"; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
  done
}

system_packages() {
  as_root dpkg --configure -a # finishes an interrupted apt run
  as_root apt-get update
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y "${SYSTEM_PACKAGES[@]}"
}

environment() {
  "${PYTHON:-python3}" -m venv "$prefix"
  pip install --upgrade pip wheel 'setuptools>=77' hatchling cython numpy pybind11 pkgconfig petsctools
}

# PETSc calls parts of hypre's ILU and matrix interface that an old hypre lacks. BoomerAMG needs none.
fit_petsc_to_old_hypre() {
  sed -i -E \
    -e '/^static PetscErrorCode PCView_HYPRE_ILU/,/^}/d' \
    -e 's/= PCView_HYPRE_ILU;/= NULL;/' \
    -e '/PetscCall(HYPRE|ExternalVoid)\(.*(ILUIterSetup[A-Z]|ILUSetIterativeSetup)/d' \
    -e 's/hypre_IntArrayDataI\(([^,]*), k\)/hypre_IntArrayData(\1)[k]/' \
    src/ksp/pc/impls/hypre/impl/ihypre.c
  sed -i -e 's/GetValues2(hA->ij, 1, ncols, rows, NULL,/GetValues(hA->ij, 1, ncols, rows,/' \
    src/mat/impls/hypre/mhypre.c
}

configure_petsc() {
  rm -rf "$prefix/build"
  mkdir "$prefix/build"
  cd "$prefix/build"
  pip download --no-deps --no-binary petsc "petsc==$PETSC_VERSION"
  tar -xf "petsc-$PETSC_VERSION.tar.gz"
  cd "$source_tree"

  local defines='' hdf5_path
  grep -q HYPRE_ILUSetIterativeSetupType /usr/include/hypre/HYPRE_parcsr_ls.h || fit_petsc_to_old_hypre
  grep -rq HYPRE_INT_MAX /usr/include/hypre || defines='-DHYPRE_INT_MAX=INT_MAX -DHYPRE_INT_MIN=INT_MIN'
  read -r hdf5_path _ < <(pkg-config --libs-only-L hdf5-openmpi)

  local options=(
    --prefix="$prefix/petsc" --with-make-np="$(nproc)"
    --with-debugging=0 --with-fortran-bindings=0 --with-x=0
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --CPPFLAGS="$defines"
    --with-metis --with-zlib
    --with-blaslapack-lib=-lopenblas
    --with-scalapack-lib=-lscalapack-openmpi
  )
  library() { options+=("--with-$1-include=$2" "--with-$1-lib=$3"); }
  library hdf5 /usr/include/hdf5/openmpi "$hdf5_path -lhdf5_hl -lhdf5"
  library hypre /usr/include/hypre -lHYPRE
  library mumps /usr/include '-ldmumps -lzmumps -lsmumps -lcmumps -lmumps_common -lpord'
  library ptscotch /usr/include/scotch '-lptesmumps -lptscotch -lptscotcherr -lscotch'
  library suitesparse /usr/include/suitesparse '-lspqr -lumfpack -lamd -lcholmod -lklu'
  python ./configure PETSC_ARCH=optimised "${options[@]}"
}

build_petsc() {
  make -C "$source_tree" PETSC_DIR="$source_tree" PETSC_ARCH=optimised all
  make -C "$source_tree" PETSC_DIR="$source_tree" PETSC_ARCH=optimised install
}

# pip's cache is off from here on: a cached wheel could be linked to another PETSc.
bindings() {
  export PETSC_DIR=$prefix/petsc PIP_NO_CACHE_DIR=1 CFLAGS='-O1 -g0'
  pip install --no-deps --no-build-isolation "petsc4py==$PETSC_VERSION" &
  local petsc4py=$!
  CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi pip install --no-binary h5py mpi4py h5py
  pip install libsupermesh firedrake-rtree rtree
  wait $petsc4py
}

firedrake() {
  PETSC_DIR=$prefix/petsc PIP_NO_CACHE_DIR=1 CC=mpicc CXX=mpicxx CFLAGS='-O2 -g0' \
    pip install --no-build-isolation "firedrake[check,netgen,vtk]==$FIREDRAKE_VERSION"
}

install_all() {
  cat <<MESSAGE
It installs compilers and libraries with apt, then compiles PETSc and Firedrake from PyPI.
That takes 12 to 25 minutes and 1.5 GB. If it is interrupted, run it again and it resumes.
MESSAGE

  if [ -n "$(missing_packages)" ]; then
    rm -f "$stamps/system_packages"
    as_root true # asks for the password here, where the prompt can be seen
    step system_packages "system packages (apt)"
  fi

  # Open MPI's wrapper looks for plain `gfortran`, which its package does not always bring.
  if ! command -v gfortran >/dev/null; then
    OMPI_FC=$(printf '%s\n' /usr/bin/gfortran-[0-9]* | sort -V | tail -n 1)
    export OMPI_FC
  fi

  step environment "Python environment"
  export VIRTUAL_ENV=$prefix PATH=$prefix/bin:$PATH
  step configure_petsc "configuring PETSc $PETSC_VERSION (2 minutes)"
  step build_petsc "compiling PETSc (5 to 10 minutes)"
  step bindings "petsc4py, mpi4py and h5py (3 to 8 minutes)"
  step firedrake "Firedrake and Netgen (2 to 5 minutes)"
}
