"""Loads ``search.c``, which the installation builds if it finds a C compiler."""

import ctypes
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from heom_mpi._types import Array

MODULE = "heom_mpi.hierarchy._search"
MISSING = "its search is not compiled; install heom-mpi again, with a C compiler on the PATH"


@cache
def _library() -> ctypes.CDLL | None:
    found = find_spec(MODULE)
    return ctypes.CDLL(found.origin) if found else None


def is_built() -> bool:
    return _library() is not None


class Record:
    """A C struct of 64-bit integers followed by pointers. It keeps its arrays alive."""

    def __init__(self, *members: int | Array) -> None:
        self._members = members
        fields = [(f"_{k}", type(_argument(member))) for k, member in enumerate(members)]
        layout = type("Layout", (ctypes.Structure,), {"_fields_": fields})
        self.struct = layout(*map(_argument, members))


def _argument(value: "int | Array | Record") -> Any:
    if isinstance(value, Record):
        return ctypes.byref(value.struct)
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_int64(value)


def call(name: str, *arguments: int | Array | Record) -> int:
    """The caller gives each array the type that the C function declares."""
    function = getattr(_library(), name)
    function.restype = ctypes.c_int64
    return int(function(*map(_argument, arguments)))
