"""A k-grid whose rows follow no axis: the lattice rule k = 2 pi (n + 1/2) g / N, for n < N.

On a grid along the axes, symmetry and the flat directions of a band leave few distinct energies,
and so hardly any within T of the Fermi level. Here all differ. Such a rule confuses only the
cells R with g . R = 0 mod N, so the generator g is chosen to push those far away.

After Sloan and Joe, Lattice Methods for Multiple Integration (Oxford, 1994).
"""

from functools import lru_cache
from itertools import product

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.physics.lattice.tight_binding import TightBinding, fourier_sum

CANDIDATES = 200  # for the generator; more gain next to nothing
# Layers and chains have their long hoppings in the planes and on the axes of the lattice. So a cell
# counts as this much nearer for each of its components that is zero.
NEARER = 3


def on_skew_grid(model: TightBinding, shape: IntArray, factors: Array | float) -> Array:
    """Returns sum_R factors H(R) exp(ikR), indexed (k, m, n), on a grid as fine as this ``shape``.

    The second half of the points is minus the first.
    """
    steps = model.reduced_cells @ _generator(tuple(shape))
    count = np.array([shape.prod(), 1, 1])
    return fourier_sum(np.outer(steps, [1, 0, 0]), factors * model.hoppings, count, 0.5)[:, 0, 0]


@lru_cache(maxsize=8)
def _generator(shape: tuple[int, ...]) -> IntArray:
    """Returns the g whose nearest confused cell is farthest, in units of the ``shape``.

    Its components are odd, so that k + (pi, pi, pi) is on the grid with k.
    """
    count = int(np.prod(shape))
    used = [axis for axis in np.argsort(shape)[::-1] if shape[axis] > 1]
    sizes = np.array(shape)[used]
    ranges = (range(-NEARER * size, NEARER * size + 1) for size in sizes[1:])
    others = np.array(list(product(*ranges)), dtype=int)
    others = others[len(others) // 2 + 1 :]  # one of each R and -R
    squares = np.square(others / sizes[1:]).sum(axis=1)
    zeros = (others == 0).sum(axis=1)

    def nearest(components: IntArray) -> float:
        first = (others @ components + count // 2) % count - count // 2
        lengths = (squares + (first / sizes[0]) ** 2) / NEARER ** (2 * (zeros + (first == 0)))
        return float(lengths.min(initial=np.inf))

    spread = np.outer(np.arange(1, CANDIDATES + 1), np.sqrt([2, 3][: len(used) - 1])) % 1
    generator = np.zeros(3, dtype=int)
    generator[used] = 1, *max((count * spread).astype(int) | 1, key=nearest)
    return generator
