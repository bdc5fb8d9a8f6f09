"""Loads the C code, which the installation builds if it finds a compiler."""

import ctypes
import math
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from heom_mpi._types import Array

PORTABLE, AVX2 = "heom_mpi._portable", "heom_mpi._avx2"  # two builds of the same code
CACHE_LINE = 64
MISSING = "its C code is not compiled; install heom-mpi again, with a C compiler on the PATH"


@cache
def _library(module: str) -> ctypes.CDLL | None:
    found = find_spec(module)
    return ctypes.CDLL(found.origin) if found else None


def is_built() -> bool:
    return _library(PORTABLE) is not None


@cache
def uses_avx2() -> bool:
    return is_built() and bool(_function(PORTABLE, "has_avx2")()) and _library(AVX2) is not None


def description() -> str:
    if not is_built():
        return f"not used, since {MISSING}"
    return f"compiled, {'with AVX2' if uses_avx2() else 'for any processor'}"


@cache
def _function(module: str, name: str) -> Any:
    function = getattr(_library(module), name)
    function.restype = ctypes.c_int64
    return function


def aligned(given: Array, rows: int = 0) -> Array:
    """A copy that starts on a cache line, so that no row straddles two; zeros fill up the rows."""
    shape = (max(rows, len(given)), *given.shape[1:])
    raw = np.zeros(math.prod(shape) * given.itemsize + CACHE_LINE, dtype=np.uint8)
    first = -raw.ctypes.data % CACHE_LINE
    copy = raw[first : len(raw) - CACHE_LINE + first].view(given.dtype).reshape(shape)
    copy[: len(given)] = given
    return copy


class Record:
    """A C struct of 64-bit integers followed by pointers. It keeps its arrays alive."""

    def __init__(self, *members: int | Array) -> None:
        self._members = members
        layout = _layout(tuple(isinstance(member, np.ndarray) for member in members))
        self.struct = layout(*map(argument, members))


@cache
def _layout(are_pointers: tuple[bool, ...]) -> Any:
    types = (ctypes.c_void_p if pointer else ctypes.c_int64 for pointer in are_pointers)
    fields = [(f"_{k}", member) for k, member in enumerate(types)]
    return type("Layout", (ctypes.Structure,), {"_fields_": fields})


def argument(value: "int | Array | Record") -> Any:
    """Returns a value as ctypes passes it: a pointer, or a 64-bit integer."""
    if isinstance(value, Record):
        return ctypes.byref(value.struct)
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_int64(value)


def bound(name: str, *arguments: int | Array | Record) -> Callable[..., int]:
    """For many calls with the same arrays, which the caller must keep alive.

    The caller also gives each the type that the C function declares. A call may add further
    arguments, which are ints of C or come from ``argument``.
    """
    return partial(_function(AVX2 if uses_avx2() else PORTABLE, name), *map(argument, arguments))


def call(name: str, *arguments: int | Array | Record) -> int:
    return bound(name, *arguments)()
