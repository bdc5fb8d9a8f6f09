"""Many ranges of integers at once, without a Python loop."""

import numpy as np

from heom_mpi._types import IntArray


def starts_of(counts: IntArray) -> IntArray:
    """Returns where each run of ``counts`` elements starts, if the runs follow one another."""
    return np.cumsum(counts).reshape(counts.shape) - counts


def ranges(starts: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
    """Returns the ranges [start, start + count), concatenated, and the range of each element."""
    owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    offsets = (starts - starts_of(counts)).astype(np.int32)
    return np.arange(len(owner), dtype=np.int32) + offsets[owner], owner
