# What scripts/install-firedrake.sh takes from conda-forge. It adds the rest from PyPI.
channels:
  - conda-forge
dependencies:
  - python=3.12
  # Firedrake asks for this very version of petsc4py.
  - petsc=3.26.0=*real*
  - petsc4py=3.26.0
  - openmpi
  - mpi4py
  - numpy
  - scipy
  - matplotlib-base
  # Firedrake compiles C as it runs. Its libraries need C++ and Fortran too.
  - compilers
  # For building h5py, libsupermesh and Firedrake.
  - cmake
  - ninja
  - pkg-config
  - cython
  - setuptools>=77
  - pybind11
  - pkgconfig
