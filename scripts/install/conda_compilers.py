"""Let Firedrake find conda-forge's compilers, whether or not the environment is activated.

The installer copies this file into the environment, whose Python imports it as it starts.
"""

import os
import sys

_BIN = os.path.join(sys.prefix, "bin")
_PATH = os.environ.get("PATH", os.defpath)

# PETSc knows its compiler only as "mpicc", and another MPI's may be on PATH.
if _PATH.split(os.pathsep)[0] != _BIN:
    os.environ["PATH"] = _BIN + os.pathsep + _PATH

# PyOP2 chooses its flags by the first word of `mpicc --version`. It has none at all for
# "x86_64-conda-linux-gnu-cc", so the same compiler is called by its usual name.
for _variable, _compiler in (("OMPI_CC", "gcc"), ("OMPI_CXX", "g++"), ("OMPI_FC", "gfortran")):
    os.environ.setdefault(_variable, os.path.join(sys.prefix, "conda", "bin", _compiler))
