# The steps that take PETSc, MPI and compilers from conda-forge, and compile h5py and Firedrake.
# scripts/install-firedrake.sh sources this file.
#
# The conda environment is a folder inside the virtual one, which sees its packages. So the result
# is activated like any other virtual environment, and needs no package manager from then on.

conda_prefix=$prefix/conda
wheels=$prefix/build

# The managers differ in how they read the file, and in which of the user's channels they add to it.
# This command means the same to all of them.
conda_packages() {
  local packages
  mapfile -t packages < <(sed -n '/^dependencies:/,$ s/^  - //p' "$scripts/../environment.yml")
  rm -rf "$conda_prefix" # what an interrupted run left; its downloads are in the manager's cache
  "$manager" create --yes --prefix "$conda_prefix" --override-channels --channel conda-forge \
    "${packages[@]}" </dev/null
}

site_packages() {
  "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
}

# --system-site-packages would also let in ~/.local, whose h5py or mpi4py suits another MPI.
virtual_environment() {
  rm -rf "${prefix:?}"/{bin,lib}
  "$conda_prefix/bin/python" -m venv "$prefix"
  local site program
  site=$(site_packages "$prefix")
  cp "$scripts/install/conda_compilers.py" "$site/_conda_compilers.py"
  printf '%s\n' "$(site_packages "$conda_prefix")" 'import _conda_compilers' >"$site/conda.pth"
  for program in mpiexec mpirun mpicc mpicxx mpifort; do
    ln -s "../conda/bin/$program" "$prefix/bin/$program"
  done
}

# pip's cache is off: a cached wheel could be linked to another MPI, HDF5 or PETSc.
build_wheel() {
  pip wheel --no-cache-dir --no-deps --no-build-isolation --wheel-dir "$wheels" "$@"
}

# No h5py on conda-forge suits the HDF5 of this PETSc. It only passes calls on to HDF5, so
# optimising it would take minutes and gain nothing.
h5py_wheel() {
  HDF5_MPI=ON CFLAGS='-O0 -g0' build_wheel --no-binary h5py h5py
}

libraries() {
  pip install --no-cache-dir petsctools libsupermesh firedrake-rtree rtree
}

# Meshes and sparsity patterns are built by the C code. The C++ is a preconditioner that is not used.
firedrake_wheel() {
  CFLAGS='-O2 -g0' CXXFLAGS='-O1 -g0' build_wheel "firedrake==$FIREDRAKE_VERSION"
}

# Python compiles the few modules that it imports, so pip need not compile them all.
python_packages() {
  pip install --no-compile "$wheels"/h5py-*.whl "$(echo "$wheels"/firedrake-*.whl)[check,netgen,vtk]"
}

install_all() {
  cat <<MESSAGE
It takes PETSc, MPI and compilers from conda-forge, then compiles Firedrake from PyPI.
That takes about 3 minutes and 4 GB. If it is interrupted, run it again and it resumes.
MESSAGE
  # Settings for another Python or another compiler, as a cluster's modules leave them.
  unset PYTHONPATH PYTHONHOME CPPFLAGS CFLAGS CXXFLAGS FFLAGS LDFLAGS OMPI_CC OMPI_CXX OMPI_FC
  unset HDF5_LIBDIR HDF5_INCLUDEDIR HDF5_PKGCONFIG_NAME

  step conda_packages "PETSc, MPI and compilers ($(basename "${manager:-conda}"))"
  step virtual_environment "Python environment"
  export VIRTUAL_ENV=$prefix PATH=$prefix/bin:$conda_prefix/bin:$PATH
  export CC=mpicc CXX=mpicxx FC=mpifort HDF5_DIR=$conda_prefix
  # A pipeline runs its two sides at once, and unlike a background job it is stopped by Ctrl-C.
  {
    step h5py_wheel "compiling h5py" >&3 | {
      step libraries "compiling libsupermesh"
      step firedrake_wheel "compiling Firedrake"
    }
  } 3>&1
  step python_packages "Netgen, VTK and the other Python packages"
}
