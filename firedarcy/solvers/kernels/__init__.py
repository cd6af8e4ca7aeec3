"""Loops that NumPy cannot vectorise, in C. Firedrake compiles and caches them like its own."""

import ctypes
from functools import cache
from importlib.resources import files

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

_SOURCES = ("cells.c", "dissection.c", "fronts.c", "incomplete.c", "vertices.c")
_FLAGS = ("-fno-associative-math",)  # differences must be taken where the code takes them


@cache
def _library() -> ctypes.CDLL:
    code = "".join((files(__package__) / name).read_text() for name in _SOURCES)
    return load(code, "c", cppargs=_FLAGS, ldargs=("-lm",), comm=MPI.COMM_SELF)


def call(name: str, *arguments: int | np.ndarray | None) -> int:
    """Call a kernel on this rank, with integers and with C-ordered arrays of int or double."""
    return getattr(_library(), name)(*map(_pointer_or_int, arguments))


def integers(values: np.ndarray) -> np.ndarray:
    """The values as a kernel's array of int."""
    return np.ascontiguousarray(values, np.intc)


def doubles(values: np.ndarray) -> np.ndarray:
    """The values as a kernel's array of double."""
    return np.ascontiguousarray(values, np.double)


def _pointer_or_int(value: int | np.ndarray | None) -> ctypes.c_void_p | int | None:
    if not isinstance(value, np.ndarray):
        return None if value is None else int(value)
    assert value.flags.c_contiguous and value.dtype in (np.intc, np.double)
    return ctypes.c_void_p(value.ctypes.data)
