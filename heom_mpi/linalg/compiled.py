"""Loads the C code, which the installation builds if it finds a compiler."""

import ctypes
import math
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from heom_mpi._types import Array

PORTABLE = "heom_mpi._portable"  # the build for any processor
AVX2 = "heom_mpi._avx2"  # the same code, for processors with AVX2 and FMA
CACHE_LINE = 64  # bytes
MISSING = "its C code is not compiled; install heom-mpi again, with a C compiler on the PATH"


@cache
def _library(module: str) -> ctypes.CDLL | None:
    found = find_spec(module)
    return ctypes.CDLL(found.origin) if found else None


def is_built() -> bool:
    """Returns whether the C code has been compiled."""
    return _library(PORTABLE) is not None


@cache
def uses_avx2() -> bool:
    """Returns whether the build for AVX2 exists, and this processor can run it."""
    return is_built() and bool(_function(PORTABLE, "has_avx2")()) and _library(AVX2) is not None


def description() -> str:
    """Returns a few words for the user on which build is used."""
    if not is_built():
        return f"not used, since {MISSING}"
    return f"compiled, {'with AVX2' if uses_avx2() else 'for any processor'}"


@cache
def _function(module: str, name: str) -> Any:
    """Returns a C function of one build. All of them return a 64-bit integer, or nothing."""
    function = getattr(_library(module), name)
    function.restype = ctypes.c_int64
    return function


def aligned(given: Array, rows: int = 0) -> Array:
    """Returns a copy of an array that starts on a cache line, so that no row straddles two.

    If the array has fewer than ``rows`` rows, zeros follow.
    """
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
    """Returns ctypes' class of a struct whose members are each a pointer or a 64-bit integer."""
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
    """Returns a C function with its first arguments fixed, for many calls with the same arrays.

    The caller must keep the arrays alive, and give each the type that the C function declares. A
    call may add further arguments, which are ints of C or come from ``argument``.
    """
    return partial(_function(AVX2 if uses_avx2() else PORTABLE, name), *map(argument, arguments))


def call(name: str, *arguments: int | Array | Record) -> int:
    """Returns the value of one call of a C function."""
    return bound(name, *arguments)()
