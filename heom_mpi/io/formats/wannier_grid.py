"""H(k) on a grid, as w2dynamics reads it, and the hoppings that it stands for.

A header counts the k-points and the functions. Each point has its three coordinates, and then
Re H and Im H of each element, row by row.
"""

import re
from itertools import product

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import InputError
from heom_mpi.io.formats.numeric_table import complex_columns
from heom_mpi.io.formats.wannier_numbers import require_few_functions

PERIODS = (1.0, 2.0, 2 * np.pi)  # of k: in reciprocal vectors, in units of pi, and in radians
K_DIGITS = 3  # decimals of k that count
ROUNDING = 1e-6  # of the largest hopping: a weaker one comes from the file's last digit
# A jump of H(k) leaves hoppings that fall only like 1 / R. At the grid's edge, their size times its
# number of points is about that jump. It may be this share of the largest hopping.
LARGEST_JUMP = 0.5
FEWEST_TO_JUDGE = 6  # points on an axis; with fewer, second neighbours lie on the edge


def grid_header(line: str) -> tuple[int, int] | None:
    """Returns the numbers of k-points and of functions, if this line can be such a header.

    It has the k-points, the functions and a number that is ignored. An older one has the k-points,
    the atoms, and the d and p orbitals of an atom.
    """
    words = re.sub("[!#].*", "", line).split()
    if len(words) not in (3, 4) or not all(re.fullmatch("[0-9]{1,9}", word) for word in words):
        return None
    points, functions, *others = map(int, words)
    return points, functions * sum(others) if len(others) == 2 else functions


def grid_hoppings(numbers: list[float], points: int, size: int) -> tuple[IntArray, Array]:
    """Returns the cells R nearest to the origin, and H(R) = mean_k H(k) exp(-ikR) for each.

    These reproduce every point of the grid. Two cells on opposite edges share their hopping.
    """
    require_few_functions(size)
    if not numbers or not size or len(numbers) != points * (3 + 2 * size**2):
        raise InputError(
            f"is not a whole file of H(k): its header announces {points} k-points and {size} "
            f"functions, which does not match its {len(numbers)} numbers"
        )
    rows = np.reshape(numbers, (points, -1))
    grid, origin = _on_grid(rows[:, :3], complex_columns(rows[:, 3:]))
    shape = np.array(grid.shape[:3])
    cells = np.array(list(product(*(range(-(n // 2), n // 2 + 1) for n in shape))))
    transformed = np.fft.fftn(grid, axes=(0, 1, 2), norm="forward")[tuple(cells.T)]
    strengths = np.abs(transformed).max(axis=1)
    largest = strengths[cells.any(axis=1)].max(initial=0)
    for axis in np.flatnonzero(shape >= FEWEST_TO_JUDGE):
        on_edge = strengths[cells[:, axis] == shape[axis] // 2].max()
        if shape[axis] * on_edge > LARGEST_JUMP * largest:
            raise InputError(
                f"H(k) is not smooth and periodic along axis {axis + 1}, so its points do not fix "
                "it between them. Use a finer grid, or leave the orbitals' positions out of its "
                "phases, or give the hoppings as a _hr.dat file"
            )
    shares = 0.5 ** np.count_nonzero(2 * np.abs(cells) == shape, axis=1)
    hoppings = transformed * (shares * np.exp(-2j * np.pi * cells @ origin))[:, None]
    kept = strengths >= ROUNDING * largest
    return cells[kept], hoppings[kept].reshape(-1, size, size)


def _on_grid(k: Array, values: Array) -> tuple[Array, Array]:
    """Returns the values indexed (k1, k2, k3, element), and the first k in reciprocal vectors."""
    indices = np.zeros(k.shape, dtype=int)
    for axis, column in enumerate(k.T):
        order = np.argsort(column)
        indices[order[1:], axis] = np.cumsum(np.diff(column[order]) > 10.0**-K_DIGITS / 2)
    shape = indices.max(axis=0) + 1
    steps = np.ptp(k, axis=0) / np.maximum(shape - 1, 1)
    is_even = np.abs(k.min(axis=0) + indices * steps - k).max() < 2 * 10.0**-K_DIGITS
    if is_even and shape.prod() == len(k) == len(np.unique(indices, axis=0)):
        grid = np.zeros((*shape, values.shape[1]), dtype=complex)
        grid[tuple(indices.T)] = values
        for period in PERIODS:
            counts = np.where(shape > 1, period / np.maximum(steps, 1e-9), 1)
            whole = np.rint(counts).astype(int)
            if np.allclose(counts, whole, 2 * 10.0**-K_DIGITS) and _repeats(grid, whole):
                return grid[: whole[0], : whole[1], : whole[2]], k.min(axis=0) / period
    raise InputError(
        "its k-points must form an even grid over the whole zone, with a period of 1 or 2 pi along "
        "each reciprocal vector, and H(k) must have that period"
    )


def _repeats(grid: Array, counts: IntArray) -> bool:
    """Returns whether each axis has so many points, or one more that repeats the first."""
    return all(
        points == count
        or (points == count + 1 and np.allclose(grid.take(0, axis), grid.take(-1, axis), atol=1e-5))
        for axis, (points, count) in enumerate(zip(grid.shape, counts, strict=False))
    )
