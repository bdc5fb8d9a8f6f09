"""The mean of (zeta - H(k))^-1 over grids of k. The ranks share the points zeta.

Functions without a self-energy can be *folded* into the others. Their own block of H(k) is
diagonalised once, and each of its states adds w w† / (energy - level) to H(k), for its hopping w.
"""

import hashlib
import pickle
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from heom_mpi import compiled, deadline
from heom_mpi._types import Array, IntArray
from heom_mpi.lattice.tight_binding import TightBinding
from heom_mpi.parallel.tasks import rank_count, scattered

LANES = 4  # as in resolvent.c
POINTS_AT_ONCE = 64  # between two looks at the deadline; fewer read the grid more often
WORTH_SHARING = 2e6  # matrix elements to invert, which take about as long as the messages


def inverses(matrices: Array) -> Array:
    """Of matrices indexed (m, n, ...) whose imaginary part is definite; in place."""
    for p, row in enumerate(matrices):
        pivot, row[p] = 1 / row[p], 1
        row *= pivot
        for other in (*matrices[:p], *matrices[p + 1 :]):
            factor, other[p] = other[p].copy(), 0
            other -= factor * row
    return matrices


@dataclass(frozen=True, kw_only=True)
class Grids:
    """Those of one model. If ``halved``, only one of k and -k is kept.

    Its last functions are folded, if they have ``folded_levels``. A zeta then has one row and
    column for all of them, with the energy in its corner.

    Copies are equal by their ``digest``, so each rank builds a grid only once.
    """

    model: TightBinding = field(compare=False)
    halved: bool
    folded_levels: tuple[float, ...]
    digest: bytes

    @classmethod
    def of(cls, model: TightBinding, halved: bool, folded_levels: tuple[float, ...]) -> "Grids":
        digest = hashlib.sha256(pickle.dumps((model.reduced_cells, model.hoppings, model.atoms)))
        return cls(model=model, halved=halved, folded_levels=folded_levels, digest=digest.digest())

    @property
    def kept(self) -> int:
        return self.model.size - len(self.folded_levels)

    def mean_resolvents(self, zeta: Array, shapes: IntArray) -> Array:
        """Each on the grid of its shape. One rank takes a whole sum, so no digit changes."""
        sizes = shapes.prod(axis=1)
        count = rank_count() if sizes.sum() * self.model.size**2 > WORTH_SHARING else 1
        shares = [np.argsort(sizes, kind="stable")[rank::count] for rank in range(count)]
        pieces, means = (
            [(zeta[rows], shapes[rows]) for rows in shares],
            np.empty((len(zeta), self.kept, self.kept), complex),
        )
        for rows, found in zip(shares, scattered(self._means, pieces), strict=True):
            means[rows] = found
        return means

    def _means(self, piece: tuple[Array, IntArray]) -> Array:
        (zeta, shapes), built = piece, _built(self)
        means = np.empty((len(zeta), self.kept, self.kept), complex)
        for shape in np.unique(shapes, axis=0):
            if (key := tuple(shape)) not in built:
                built[key] = self._grid(shape)
            rows = (shapes == shape).all(axis=1)
            means[rows] = _mean_resolvent(zeta[rows], *built[key])
        return means

    def _grid(self, shape: IntArray) -> tuple[Array, Array]:
        """H(k) of the kept functions; and for each folded state, a row of its w and its level."""
        model, kept = self.model, self.kept
        grid = model.on_grid(shape, offset=0.5)
        # Hoppings longer than the grid would look like levels, and keep Delta from decaying.
        grid -= grid.mean(axis=(0, 1, 2)) * model.on_one_atom
        if self.halved:
            grid = np.split(grid, 2, axis=int(np.argmax(shape)))[0]
        grid = grid.reshape(-1, model.size, model.size)
        levels, states = np.linalg.eigh(grid[:, kept:, kept:] + np.diag(self.folded_levels))
        hoppings = (grid[:, :kept, kept:] @ states).swapaxes(1, 2)
        return grid[:, :kept, :kept].copy(), np.concatenate([hoppings, levels[..., None]], axis=2)


@lru_cache(maxsize=2)  # a cell's, folded and whole
def _built(_: Grids) -> dict[tuple[int, ...], tuple[Array, Array]]:
    return {}


def _mean_resolvent(zeta: Array, grid: Array, folded: Array) -> Array:
    (count, size), energies = grid.shape[:2], np.ascontiguousarray(zeta[:, -1, -1])
    zeta = np.ascontiguousarray(zeta[:, :size, :size])
    if not compiled.is_built():
        hoppings, levels = folded[..., :size], folded[..., size:]
        means = []
        for point, energy in zip(zeta, energies, strict=True):
            deadline.stop_if_late()
            bands = grid + (hoppings / (energy - levels)).swapaxes(1, 2) @ hoppings.conj()
            matrices = np.ascontiguousarray(np.moveaxis(point - bands, 0, -1))
            means.append(inverses(matrices).mean(axis=-1))
        return np.array(means)
    chunks, sums = -(-count // LANES), np.zeros(zeta.shape, dtype=complex)
    rows = np.hstack([grid.reshape(count, -1), folded.reshape(count, -1)])
    by_lane = np.resize(rows, (chunks, LANES, rows.shape[1])).view(float).swapaxes(1, 2)
    weights = (np.arange(chunks * LANES) < count) / count
    of_grid = (size, folded.shape[1], chunks, np.ascontiguousarray(by_lane), weights)
    for first in range(0, len(zeta), POINTS_AT_ONCE):
        deadline.stop_if_late()
        batch = [array[first : first + POINTS_AT_ONCE] for array in (zeta, energies, sums)]
        compiled.call("sum_folded_resolvents", *of_grid, len(batch[0]), *batch)
    return sums
