"""A complete LU factorisation, for a large matrix whose factors are known to stay sparse.

The choice rests on a bound for the fill, from the matrix's pattern alone. A shallow hierarchy meets
it at any interaction, since its last tier is joined only through the few rows below. If the bath is
strong and sharp, an iteration needs thousands of steps there, and the factors a second.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg
from scipy.sparse.csgraph import connected_components

from heom_mpi._types import Array
from heom_mpi.linalg.rows import Rows

MOST_DENSE = 4000  # rows whose factors may be dense; their time grows with the cube
LARGEST_PIECE = 400  # of the other rows, once those are taken away
PIVOT_SHARE = 0.01  # of its column, below which a diagonal pivot is refused; more makes fill
BYTES_PER_FACTOR = 40  # for each entry of L and U, while they grow


def has_sparse_factors(rows: Rows) -> bool:
    """Returns whether the matrix falls into small pieces without its longest rows, and LU fits.

    For a small matrix it returns False, since any method is quick there.
    """
    if rows.group.size > 1 or rows.length < 2 * MOST_DENSE:
        return False
    links = abs(rows.csr)
    others = np.argsort(np.diff(links.indptr), kind="stable")[:-MOST_DENSE]
    pieces = np.bincount(connected_components(links[others][:, others], directed=False)[1])
    entries = MOST_DENSE**2 + 2 * np.sum(pieces**2)
    return bool(pieces.max() <= LARGEST_PIECE and BYTES_PER_FACTOR * entries <= rows.spare)


class DirectSolver:
    """The ``Solver`` of the method ``DIRECT``, by SuperLU."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._factors: Any = None
        self._factored_at = complex(np.inf)

    def solve(self, shift: complex, rhs: Array, share: float, most: int) -> tuple[Array, int]:
        """Returns x and one iteration. If the matrix is singular, x is zero."""
        if shift != self._factored_at:
            shifted = self._rows.csr + shift * sparse.eye_array(self._rows.length)
            try:
                self._factors = linalg.splu(
                    sparse.csc_array(shifted, dtype=complex),
                    permc_spec="MMD_AT_PLUS_A",
                    diag_pivot_thresh=PIVOT_SHARE,
                    options={"SymmetricMode": True},
                )
            except RuntimeError:
                return np.zeros_like(rhs), most
            self._factored_at = shift
        return self._factors.solve(rhs), 1

    def close(self) -> None:
        """Frees the factors."""
        self._factors = None
