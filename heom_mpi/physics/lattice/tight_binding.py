"""A tight-binding Hamiltonian H(R), its Fourier sums H(k), and the k-grid that they need."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.fft import ifftn
from scipy.linalg import block_diag

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import InputError

MOST_ELEMENTS = 4_000_000  # of all the matrices H(R)
MOST_CELLS_AWAY = 1000
MOST_K_POINTS = 500_000  # of the coarsest grid
MOST_K_ELEMENTS = 100_000_000  # of H(k) on that grid
# A k-grid has this many points in the period of each strong hopping, so that straight lines follow
# it even at twice the spacing. That coarser grid still spans every faint hopping.
POINTS_PER_PERIOD = 8
STRONG = 0.03  # of the largest hopping
FAINT = 1e-4  # of the largest hopping
# An axis is replaced by one with less than this share of its squared velocity; ties would not end.
SHORTER = 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class TightBinding:
    """H(k) = sum_R hoppings[R] exp(i k . cells[R]), with k in radians per lattice vector.

    ``cells`` is indexed (R, axis) and ``hoppings`` (R, m, n). The rows m are Wannier *functions*:
    orbitals or spin-orbitals, ordered by the cell's ``sites``. If known, ``vectors`` has the
    lattice vectors as rows, in Å, and ``centers`` the sites' positions in those vectors.

    A cell of unlike parts counts as one site. ``parts`` then has the number of functions on each of
    its atoms, which the levels do not join, and ``centers`` has their positions.
    """

    cells: Array
    hoppings: Array
    sites: int = 1
    vectors: Array | None = None
    centers: Array | None = None
    parts: tuple[int, ...] = ()

    @classmethod
    def of_elements(
        cls, size: int, cells: IntArray, pairs: IntArray, values: Array
    ) -> "TightBinding":
        """Returns the model in which each value adds to one element (m, n) of one cell's H(R)."""
        cells, owner = np.unique(cells, axis=0, return_inverse=True)
        if np.abs(cells).max() > MOST_CELLS_AWAY or len(cells) * size**2 > MOST_ELEMENTS:
            raise InputError(
                f"its hoppings reach too far: the limits are {MOST_CELLS_AWAY} cells along an "
                f"axis, and {MOST_ELEMENTS:,} elements of H(R)"
            )
        hoppings = np.zeros((len(cells), size, size), dtype=complex)
        np.add.at(hoppings, (owner.ravel(), *pairs.T), values)
        return cls(cells=cells, hoppings=hoppings)

    @property
    def size(self) -> int:
        """Returns the number of functions in the cell."""
        return int(self.hoppings.shape[-1])

    @property
    def per_site(self) -> int:
        """Returns the number of functions on one site."""
        return self.size // self.sites

    @cached_property
    def atoms(self) -> Array:
        """Returns the number of the site or part on which each function lies."""
        sizes = self.parts or (self.per_site,) * self.sites
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def on_one_atom(self) -> Array:
        """Returns whether the functions m and n lie on the same atom, indexed (m, n)."""
        return self.atoms[:, None] == self.atoms

    def site_blocks(self, matrices: Array) -> Array:
        """Returns the sites' blocks of the cell's matrices, indexed (..., site, m, n).

        Elements between different ``parts`` are set to zero.
        """
        matrices = matrices * self.on_one_atom if self.parts else matrices
        split = matrices.reshape(*matrices.shape[:-2], *[self.sites, self.per_site] * 2)
        return np.einsum("...smsn->...smn", split)

    def on_every_site(self, matrices: Array) -> Array:
        """Returns the cell's matrices that have one site's matrices as every diagonal block."""
        return np.kron(np.eye(self.sites), matrices)

    @cached_property
    def levels(self) -> Array:
        """Returns each site's block of H(R = 0), indexed (site, m, n)."""
        return self.site_blocks(self.hoppings[~self.cells.any(axis=1)].sum(axis=0))

    @cached_property
    def centered(self) -> "TightBinding":
        """Returns the model with the sites' ``levels`` subtracted."""
        hoppings = self.hoppings.copy()
        hoppings[~self.cells.any(axis=1)] -= block_diag(*self.levels)
        return replace(self, hoppings=hoppings)

    @cached_property
    def energy_scale(self) -> float:
        """Returns the root of the largest variance of a function's density of states.

        The levels are left out, so the variance of function m is sum_Rn |H_mn(R)|^2.
        """
        return float(np.sqrt((np.abs(self.centered.hoppings) ** 2).sum(axis=(0, 2)).max()))

    def in_basis(self, bases: list[Array]) -> "TightBinding":
        """Returns the model in the basis of the columns of one unitary matrix for each site."""
        basis = block_diag(*bases)
        return replace(self, hoppings=basis.conj().T @ self.hoppings @ basis)

    def translated(self, translations: IntArray) -> "TightBinding":
        """Returns the same crystal, with each function replaced by its image in another cell.

        ``translations`` has one lattice vector for each function.
        """
        cell, m, n = np.indices(self.hoppings.shape).reshape(3, -1)
        cells = self.cells[cell] + translations[m] - translations[n]
        moved = self.of_elements(self.size, cells, np.column_stack([m, n]), self.hoppings.ravel())
        return replace(self, cells=moved.cells, hoppings=moved.hoppings)

    def positions_by_bonds(self, power: float = 2.0) -> Array:
        """Returns the atoms' positions, in lattice vectors, that minimise sum |t|^power bond^2.

        |t| is the norm of the block of H(R) between two atoms.
        """
        owned = np.eye(self.atoms[-1] + 1)[self.atoms]
        weights = (owned.T @ np.abs(self.hoppings) ** 2 @ owned) ** (power / 2)
        springs = np.diag(weights.sum(axis=(0, 2))) - weights.sum(axis=0)
        pull = weights.sum(axis=2).T @ self.cells
        if len(springs) == 1:
            return np.zeros_like(pull)
        return np.linalg.lstsq(springs, pull, rcond=1e-12)[0]

    @cached_property
    def bonds(self) -> Array:
        """Returns each hopping's step R + r_n - r_m in lattice vectors, indexed (R, m, n, axis)."""
        centers = self.centers if self.centers is not None else self.positions_by_bonds()
        places = centers[self.atoms]
        return self.cells[:, None, None] + places - places[:, None]

    @cached_property
    def velocity_products(self) -> Array:
        """Returns sum |hopping|^2 bond_i bond_j, which is mean_k tr(v_i v_j), indexed (i, j)."""
        weighted = (np.abs(self.hoppings)[..., None] * self.bonds).reshape(-1, 3)
        return weighted.T @ weighted

    @cached_property
    def reduction(self) -> Array:
        """Returns the *reduced axes*: rows of reciprocal vectors along which bands change least.

        They span a zone whose grid does not depend on how skew the given cell is.
        """
        axes = np.eye(3, dtype=int)
        metric = self.velocity_products + 1e-14 * np.trace(self.velocity_products) * np.eye(3)
        steps = np.array(list(product((0, 1, -1), repeat=2)))
        axis = 0
        unchanged = 0  # axes in a row that no step along the other two has shortened
        while unchanged < 3:
            trials = axes[axis] + steps @ np.delete(axes, axis, axis=0)
            lengths = np.einsum("ti,ij,tj->t", trials, metric, trials)
            unchanged += 1
            if lengths.min() < SHORTER * lengths[0]:
                axes[axis] = trials[lengths.argmin()]
                unchanged = 0
            axis = (axis + 1) % 3
        return axes

    @cached_property
    def reduced_cells(self) -> Array:
        """Returns the ``cells`` in the lattice vectors that belong to the reduced axes."""
        return self.cells @ self.reduction.T

    @cached_property
    def strengths(self) -> Array:
        """Returns the largest hopping into each cell."""
        return np.abs(self.centered.hoppings).max(axis=(1, 2))

    def span(self, share: float) -> IntArray:
        """Returns how far the hoppings above this share of the largest reach on each axis."""
        chosen = self.strengths >= share * self.strengths.max()
        return np.abs(self.reduced_cells[chosen]).max(axis=0)

    @cached_property
    def least_grid(self) -> IntArray:
        """Returns the k-points along each reduced axis that resolve the hoppings' range."""
        counts = np.maximum(POINTS_PER_PERIOD * self.span(STRONG), 2 * self.span(FAINT) + 2)
        return np.where(self.span(1e-300) > 0, counts, 1)

    def require_resolvable(self) -> None:
        """Refuses hoppings whose range needs too large a k-grid."""
        most = min(MOST_K_POINTS, MOST_K_ELEMENTS // self.size**2)
        if self.least_grid.prod(dtype=float) > most:
            raise InputError(
                f"its hoppings reach too far: they need {self.least_grid.tolist()} k-points along "
                f"the axes, and the limit for {self.size} function(s) is {most:,} in all"
            )

    def at(self, k: Array) -> Array:
        """Returns H(k), for k in reciprocal lattice vectors and indexed (point, axis)."""
        parts = np.array_split(k, 1 + len(k) * len(self.cells) // 2**20)
        phases = (np.exp(2j * np.pi * part @ self.cells.T) for part in parts)
        return np.concatenate([np.tensordot(phase, self.hoppings, 1) for phase in phases])

    def on_grid(self, shape: Array, factors: Array | float = 1.0, offset: float = 0.0) -> Array:
        """Returns sum_R factors H(R) exp(ikR) on a grid of the reduced zone: (k1, k2, k3, m, n).

        ``offset`` moves the grid by that share of a step.
        """
        return fourier_sum(self.reduced_cells, factors * self.hoppings, shape, offset)


def fourier_sum(cells: IntArray, terms: Array, shape: IntArray, offset: float) -> Array:
    """Returns sum_R terms[R] exp(ikR) at k = 2 pi (j + offset) / shape, indexed (*j, m, n)."""
    phases = np.exp(2j * np.pi * offset * (cells / shape).sum(axis=1))
    folded = np.zeros((*shape, *terms.shape[1:]), dtype=complex)
    np.add.at(folded, tuple((cells % shape).T), phases[:, None, None] * terms)
    return ifftn(folded, axes=(0, 1, 2), norm="forward", overwrite_x=True)
