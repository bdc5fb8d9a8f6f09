"""The mean of (zeta - H(k))^-1 over grids of k. The ranks share the points zeta.

Functions without a self-energy can be *folded* into the others. Their own block of H(k) is
diagonalised once, and each of its states adds w w† / (energy - level) to H(k), for its hopping w.
"""

import hashlib
import math
import pickle
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from heom_mpi import deadline
from heom_mpi._types import Array, IntArray
from heom_mpi.linalg import compiled
from heom_mpi.parallel.tasks import rank_count, scattered
from heom_mpi.physics.lattice.tight_binding import TightBinding, fourier_sum

LANES = 4  # points k in one vector register, as in resolvent.c
POINTS_AT_ONCE = 64  # between two looks at the deadline; fewer read the grid more often
WORTH_SHARING = 2e6  # matrix elements that a rank inverts in about two milliseconds


def inverses(matrices: Array) -> Array:
    """Returns the inverses of matrices indexed (m, n, ...), and overwrites the input with them.

    The imaginary part of each must be definite, so that Gauss-Jordan elimination needs no pivoting.
    """
    for p, row in enumerate(matrices):
        pivot = 1 / row[p]
        row[p] = 1
        row *= pivot
        for other in (*matrices[:p], *matrices[p + 1 :]):
            factor = other[p].copy()
            other[p] = 0
            other -= factor * row
    return matrices


class _Grid:
    """One grid of k, laid out for resolvent.c.

    ``hamiltonians`` is H(k) of the kept functions, indexed (k, m, n). ``folded`` is indexed (k,
    folded state, entry), and its entries are the state's hoppings w and then its level.
    """

    def __init__(self, hamiltonians: Array, folded: Array) -> None:
        self._count, self._size = hamiltonians.shape[:2]
        self._folded_states = folded.shape[1]
        rows = np.hstack([hamiltonians.reshape(self._count, -1), folded.reshape(self._count, -1)])
        # The C code takes LANES points k at once. The last are repeated with weight zero.
        by_lane = np.resize(rows, (math.ceil(self._count / LANES), LANES, rows.shape[1]))
        self._by_lane = np.ascontiguousarray(by_lane.view(float).swapaxes(1, 2))
        self._weights = (np.arange(len(by_lane) * LANES) < self._count) / self._count

    def mean_resolvents(self, zeta: Array) -> Array:
        """Returns mean_k (zeta - H(k))^-1 among the kept functions, for each zeta."""
        energies = np.ascontiguousarray(zeta[:, -1, -1])
        zeta = np.ascontiguousarray(zeta[:, : self._size, : self._size])
        if not compiled.is_built():
            return self._means_by_numpy(zeta, energies)
        sums = np.zeros(zeta.shape, dtype=complex)
        grid = (self._size, self._folded_states, len(self._by_lane), self._by_lane, self._weights)
        for first in range(0, len(zeta), POINTS_AT_ONCE):
            deadline.stop_if_late()
            batch = [array[first : first + POINTS_AT_ONCE] for array in (zeta, energies, sums)]
            compiled.call("sum_folded_resolvents", *grid, len(batch[0]), *batch)
        return sums

    def _means_by_numpy(self, zeta: Array, energies: Array) -> Array:
        """Returns the ``mean_resolvents`` without the C code."""
        size = self._size
        rows = np.ascontiguousarray(self._by_lane.swapaxes(1, 2)).view(complex)
        rows = rows.reshape(len(self._weights), -1)
        hamiltonians = rows[:, : size**2].reshape(len(rows), size, size)
        folded = rows[:, size**2 :].reshape(len(rows), self._folded_states, size + 1)
        hoppings, levels = np.split(folded, [size], axis=2)
        means = []
        for point, energy in zip(zeta, energies, strict=True):
            deadline.stop_if_late()
            bands = hamiltonians + (hoppings / (energy - levels)).swapaxes(1, 2) @ hoppings.conj()
            matrices = np.ascontiguousarray(np.moveaxis(point - bands, 0, -1))
            means.append(inverses(matrices) @ self._weights)
        return np.array(means)


@dataclass(frozen=True, kw_only=True)
class Grids:
    """The k-grids of one model.

    ``cells``, ``hoppings`` and ``on_one_atom`` are the model's, along its reduced axes. If
    ``halved``, only one of k and -k is kept. The model's last functions are folded, one for each of
    the ``folded_levels``. A zeta then has one row and column for all of them, with the energy in
    its corner.

    This record is sent to the other ranks, so it holds no more of the model than they need. Copies
    are equal by their ``digest``, so each rank builds a grid only once.
    """

    cells: IntArray = field(compare=False)
    hoppings: Array = field(compare=False)
    on_one_atom: Array = field(compare=False)
    halved: bool
    folded_levels: tuple[float, ...]
    digest: bytes

    @classmethod
    def of(cls, model: TightBinding, halved: bool, folded_levels: tuple[float, ...]) -> "Grids":
        """Returns the grids of a model without levels; none is built until it is used."""
        digest = hashlib.sha256(pickle.dumps((model.reduced_cells, model.hoppings, model.atoms)))
        return cls(
            cells=model.reduced_cells,
            hoppings=model.hoppings,
            on_one_atom=model.on_one_atom,
            halved=halved,
            folded_levels=folded_levels,
            digest=digest.digest(),
        )

    @property
    def kept(self) -> int:
        """Returns the number of functions that are not folded."""
        return len(self.on_one_atom) - len(self.folded_levels)

    def mean_resolvents(self, zeta: Array, shapes: IntArray) -> Array:
        """Returns mean_k (zeta - H(k))^-1 for each zeta, on the grid of its shape.

        Each rank gets a piece of equal cost, whose points need few different grids.
        """
        costs = shapes.prod(axis=1) * self.kept * len(self.on_one_atom)
        if self.halved:
            costs = costs / 2
        order = np.argsort(costs, kind="stable")
        count = int(np.clip(costs.sum() / WORTH_SHARING, 1, rank_count()))
        midpoints = np.cumsum(costs[order]) - costs[order] / 2
        cuts = np.searchsorted(midpoints, costs.sum() * np.arange(1, count) / count)
        pieces = [(zeta[rows], shapes[rows]) for rows in np.split(order, cuts) if len(rows)]
        means = np.empty((len(zeta), self.kept, self.kept), complex)
        means[order] = np.concatenate(scattered(self._means, pieces))
        return means

    def _means(self, piece: tuple[Array, IntArray]) -> Array:
        """Returns one rank's part of the ``mean_resolvents``."""
        zeta, shapes = piece
        built = _built(self)
        means = np.empty((len(zeta), self.kept, self.kept), complex)
        for shape in set(map(tuple, shapes.tolist())):
            if shape not in built:
                built[shape] = self._grid(np.array(shape))
            rows = (shapes == shape).all(axis=1)
            means[rows] = built[shape].mean_resolvents(zeta[rows])
        return means

    def _grid(self, shape: IntArray) -> _Grid:
        """Returns the grid of this shape, with the folded functions in their eigenstates."""
        kept = self.kept
        grid = fourier_sum(self.cells, self.hoppings, shape, offset=0.5)
        # Hoppings longer than the grid would look like levels, and keep Delta from decaying.
        grid -= grid.mean(axis=(0, 1, 2)) * self.on_one_atom
        if self.halved:
            grid = np.split(grid, 2, axis=int(np.argmax(shape)))[0]
        grid = grid.reshape(-1, *self.on_one_atom.shape)
        levels, states = np.linalg.eigh(grid[:, kept:, kept:] + np.diag(self.folded_levels))
        hoppings = (grid[:, :kept, kept:] @ states).swapaxes(1, 2)
        return _Grid(grid[:, :kept, :kept], np.concatenate([hoppings, levels[..., None]], axis=2))


@lru_cache(maxsize=2)  # a cell's, folded and whole
def _built(_: Grids) -> dict[tuple[int, ...], _Grid]:
    """Returns the grids that this rank has built so far, by their shapes."""
    return {}
