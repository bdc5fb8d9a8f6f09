"""Many ranges of integers at once, without a Python loop."""

import numpy as np

from heom_mpi._types import IntArray


def ranges(starts: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
    """Returns the ranges [start, start + count), concatenated, and the range of each element."""
    owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    offsets = (starts - (np.cumsum(counts) - counts)).astype(np.int32)
    return np.arange(len(owner), dtype=np.int32) + offsets[owner], owner
