"""The mean of (zeta - H(k))^-1 over grids of k. The ranks share the points zeta."""

import hashlib
import pickle
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from heom_mpi import compiled
from heom_mpi._types import Array, IntArray
from heom_mpi.lattice.tight_binding import TightBinding
from heom_mpi.parallel.spread import helping_ranks, spread

LANES = 4  # as in resolvent.c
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

    Copies are equal by their ``digest``, so each rank builds a grid only once.
    """

    model: TightBinding = field(compare=False)
    halved: bool
    digest: bytes

    @classmethod
    def of(cls, model: TightBinding, halved: bool) -> "Grids":
        content = pickle.dumps((model.reduced_cells, model.hoppings, model.atoms))
        return cls(model=model, halved=halved, digest=hashlib.sha256(content).digest())

    def mean_resolvents(self, zeta: Array, shapes: IntArray) -> Array:
        """Each on the grid of its shape. One rank takes a whole sum, so no digit changes."""
        sizes = shapes.prod(axis=1)
        count = helping_ranks() if sizes.sum() * self.model.size**2 > WORTH_SHARING else 1
        shares = [np.argsort(sizes, kind="stable")[rank::count] for rank in range(count)]
        pieces, means = (
            [(zeta[rows], shapes[rows]) for rows in shares],
            np.empty(zeta.shape, complex),
        )
        for rows, found in zip(shares, spread(self._means, pieces), strict=True):
            means[rows] = found
        return means

    def _means(self, piece: tuple[Array, IntArray]) -> Array:
        (zeta, shapes), built = piece, _built(self)
        means = np.empty(zeta.shape, complex)
        for shape in np.unique(shapes, axis=0):
            if (key := tuple(shape)) not in built:
                built[key] = self._grid(shape)
            rows = (shapes == shape).all(axis=1)
            means[rows] = _mean_resolvent(zeta[rows], built[key])
        return means

    def _grid(self, shape: IntArray) -> Array:
        """H(k), indexed (k, m, n)."""
        model = self.model
        grid = model.on_grid(shape, offset=0.5)
        # Hoppings longer than the grid would look like levels, and keep Delta from decaying.
        grid -= grid.mean(axis=(0, 1, 2)) * model.on_one_atom
        if self.halved:
            grid = np.split(grid, 2, axis=int(np.argmax(shape)))[0]
        return grid.reshape(-1, model.size, model.size)


@lru_cache(maxsize=1)
def _built(_: Grids) -> dict[tuple[int, ...], Array]:
    return {}


def _mean_resolvent(zeta: Array, grid: Array) -> Array:
    count, size = grid.shape[:2]
    if not compiled.is_built():
        last = np.ascontiguousarray(np.moveaxis(grid, 0, -1))
        return np.array([inverses(point[..., None] - last).mean(axis=-1) for point in zeta])
    chunks = -(-count // LANES)
    padded = np.resize(grid, (chunks, LANES, size * size)).view(float)
    weights = (np.arange(chunks * LANES) < count) / count
    zeta, sums = np.ascontiguousarray(zeta), np.zeros(zeta.shape, dtype=complex)
    by_lane = np.ascontiguousarray(padded.swapaxes(1, 2))
    compiled.call("sum_resolvents", size, chunks, by_lane, weights, len(zeta), zeta, sums)
    return sums
