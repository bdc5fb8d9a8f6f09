"""Sums over the rows whose rounding does not depend on the ranks.

A loop magnifies the last digit of a sum, until a run takes another way. So each lane is summed by
itself, and then the lanes in their order. ``hierarchy/stages.py`` says what a lane is.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.hierarchy.coded import Layout
from heom_mpi.parallel.group import Group


class Lanes:
    """This rank's lanes. Its rows are the last axis of an array."""

    def __init__(self, layout: Layout, group: Group) -> None:
        self._group, self._all = group, layout.stages.lanes
        self._own = slice(*layout.stages.first_lanes(layout.ranks)[layout.rank : layout.rank + 2])
        self._starts = layout.blocks[:: layout.stages.steps]
        self._filled = np.flatnonzero(np.diff(self._starts))
        self.spans = [slice(*ends) for ends in pairwise(self._starts.tolist())]

    def __len__(self) -> int:
        return len(self.spans)

    def joined(self, by_lane: Array) -> Array:
        """Every lane's numbers, given those of this rank's lanes along the first axis."""
        if self._group.size == 1:
            return np.ascontiguousarray(by_lane)
        table = np.zeros((self._all, *by_lane.shape[1:]), dtype=by_lane.dtype)
        table[self._own] = by_lane
        return self._group.sum(table)

    def total(self, by_lane: Array) -> Any:
        return self.joined(by_lane).sum(axis=0)

    def summer(self, rows: Array | None = None) -> ArrayFunction:
        """Gives each lane's sum of some values, which may belong to only these ascending rows."""
        starts = self._starts if rows is None else np.searchsorted(rows, self._starts)
        filled = np.flatnonzero(np.diff(starts))
        firsts = starts[filled]

        def sums(values: Array) -> Array:
            by_lane = np.zeros((len(self), *values.shape[:-1]), dtype=values.dtype)
            if len(filled):
                by_lane[filled] = np.add.reduceat(values, firsts, axis=-1).T
            return by_lane

        return sums

    def sum(self, values: Array) -> Any:
        return self.total(self.summer()(values))

    def norm(self, vector: Array) -> float:
        """Of one vector, or of a pair as a whole."""
        flat = np.ascontiguousarray(vector).reshape(-1).view(vector.real.dtype)
        width, squares = flat.size // max(len(vector), 1), np.zeros(len(self))
        if len(self._filled):
            squares[self._filled] = np.add.reduceat(flat * flat, width * self._starts[self._filled])
        return float(np.sqrt(self.total(squares)))

    def products(self, left: Array, right: Array) -> Array:
        """left @ right.T."""
        shape, kind = (len(self), *left.shape[:-1], *right.shape[:-1]), np.result_type(left, right)
        parts = [left[..., span] @ right[..., span].T for span in self.spans]
        return self.total(np.array(parts, dtype=kind).reshape(shape))

    def combined(self, weights: Array, vectors: Array) -> Array:
        """weights @ vectors. BLAS rounds a row by its place, so it gets one lane at a time."""
        shape = (*weights.shape[:-1], vectors.shape[-1])
        combined = np.empty(shape, dtype=np.result_type(weights, vectors))
        for span in self.spans:
            combined[..., span] = weights @ vectors[:, span]
        return combined
