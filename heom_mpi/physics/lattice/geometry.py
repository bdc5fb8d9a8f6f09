"""Where a tight-binding model lies in space: its bonds, its length unit and its zone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.physics.lattice.tight_binding import TightBinding

MOTIONLESS = 1e-8  # of the squared velocity: an axis with less is no dimension of the lattice
LAYERED = 0.1  # of the largest squared velocity: an axis with less leads across layers or chains
HEXAGONAL = 0.02  # how far the velocities may be from those of a hexagonal plane
# How far positions may move, over the bonds' length, if this power of the hopping weights the
# neighbours in place of its square. A low power also feels the noise of weak hoppings.
MOST_MOVE_BY_POWER = {4: 0.02, 1: 0.5}
KLITZING = 41.08236  # hbar / e^2 times 1 Å, in µΩ cm

Corners = list[tuple[str, Array]]  # of a path: names, and k in reciprocal lattice vectors


@dataclass(frozen=True, eq=False)
class Geometry:
    """The shape in space of a tight-binding ``model``.

    If the model has no lattice vectors, its reduced cell is taken as cubic, or as hexagonal if the
    hoppings are. The reduced axes are the rows of ``TightBinding.reduction``.
    """

    model: TightBinding

    @cached_property
    def _velocity_shares(self) -> Array:
        """Returns the share of each reduced axis in the mean squared velocity."""
        axes = self.model.reduction
        squares = np.diag(axes @ self.model.velocity_products @ axes.T)
        return squares / squares.sum()

    @cached_property
    def dimensions(self) -> int:
        """Returns the number of axes along which electrons move."""
        return int(np.count_nonzero(self._velocity_shares > MOTIONLESS))

    @cached_property
    def _order(self) -> Array:
        """Returns the numbers of the reduced axes, with any across layers or chains last."""
        weak = self._velocity_shares < LAYERED * self._velocity_shares.max()
        return np.argsort(np.where(weak, 2 - self._velocity_shares, 0), kind="stable")

    @cached_property
    def axes(self) -> Array:
        """Returns the reduced axes as rows; in a layered crystal the first two span a layer."""
        axes = self.model.reduction[self._order].astype(float)
        shares = self._velocity_shares
        if MOTIONLESS < shares[self._order[2]] < LAYERED * shares.max():
            products = self.model.velocity_products
            tilts = axes[:2] @ products @ axes[2] / (axes[2] @ products @ axes[2])
            axes[:2] -= np.outer(np.rint(6 * tilts) / 6, axes[2])  # stackings of two or three
        return axes

    @cached_property
    def _hexagonal_sign(self) -> int:
        """Returns the sign of the first two axes' cosine if they span a hexagon, or else 0."""
        (first, both), (_, second) = self.axes[:2] @ self.model.velocity_products @ self.axes[:2].T
        fits = max(abs(second - first), abs(2 * abs(both) - first)) < HEXAGONAL * first
        return int(np.sign(both)) if fits else 0

    @cached_property
    def vectors(self) -> Array:
        """Returns the model's lattice vectors as rows, or the assumed ones if it has none."""
        if self.model.vectors is not None:
            return self.model.vectors
        shape = np.eye(3)
        if self._hexagonal_sign:
            shape[1, :2] = -self._hexagonal_sign / 2, np.sqrt(3) / 2
        if np.array_equal(self.model.reduction, np.eye(3)):  # the user's axes stay x, y and z
            shape = shape[:, np.argsort(self._order)]
        return self.axes.T @ shape

    @cached_property
    def length(self) -> float:
        """Returns the unit a: a^d is a site's volume in the d dimensions where electrons move."""
        is_moving = self._velocity_shares > MOTIONLESS
        reduced = np.linalg.solve(self.model.reduction.T, self.vectors)[is_moving]
        volume = np.sqrt(np.linalg.det(reduced @ reduced.T)) / self.model.sites
        return float(volume ** (1 / self.dimensions))

    @cached_property
    def first_axis(self) -> int:
        """Returns the first Cartesian axis along which electrons move."""
        squares = np.diag(self.vectors.T @ self.model.velocity_products @ self.vectors)
        return int(np.argmax(squares > MOTIONLESS * squares.sum()))

    def bonds_along(self, axis: int | None) -> Array:
        """Returns a Cartesian component of the bonds in the unit a; None means ``first_axis``."""
        axis = self.first_axis if axis is None else axis
        return self.model.bonds @ self.vectors[:, axis] / self.length

    @property
    def volume(self) -> float:
        """Returns the volume V of a site."""
        return float(abs(np.linalg.det(self.vectors)) / self.model.sites)

    @property
    def microohm_cm(self) -> float:
        """Returns the resistivity's unit hbar V / (e a)^2 in µΩ cm, for lattice vectors in Å."""
        return KLITZING * self.volume / self.length**2

    def require_positions(self, axis: int | None) -> None:
        """Refuses a model whose bonds along a Cartesian axis are only a guess.

        Without centers, each atom lies amid its neighbours. If a symmetry fixes it there, it makes
        no difference which power of the hopping weights those.
        """
        if self.model.centers is not None:
            return
        axis = self.first_axis if axis is None else axis
        model = self.model
        length = np.linalg.norm(model.hoppings * self.bonds_along(axis))
        for power, limit in MOST_MOVE_BY_POWER.items():
            other = replace(model, centers=model.positions_by_bonds(power))
            moves = (other.bonds - model.bonds) @ self.vectors[:, axis] / self.length
            if np.linalg.norm(model.hoppings * moves) > limit * length:
                raise InputError(
                    f"transport along {'xyz'[axis]} depends on where the atoms lie in the cell, "
                    "and no symmetry of the hoppings fixes that. Run again with lattice.centers, "
                    "or with the unit cell and Wannier90's _centres.xyz or .wout file"
                )

    def assumptions(self) -> list[str]:
        """Returns a sentence for the user on each part of the geometry that was guessed."""
        found = []
        if self.model.vectors is None:
            shape = "a hexagonal" if self._hexagonal_sign else "an orthonormal"
            rows = ", ".join(str((row.round(3) + 0.0).tolist()) for row in self.vectors)
            found.append(
                f"no unit cell is known, so the shortest hoppings are assumed to span {shape} "
                f"one: the lattice vectors are taken as {rows}; lattice.cell gives the true ones, "
                "and so does --cell"
            )
        if self.model.atoms[-1] > 0 and self.model.centers is None:
            found.append("each atom lies amid its neighbours, by the symmetry of the hoppings")
        return found

    def usual_path(self) -> Corners:
        """Returns the corners of the customary path through this zone, for a plot of the bands."""
        # In sixths of the reduced axes.
        corners = {"Γ": (0, 0, 0), "X": (3, 0, 0), "M": (3, 3, 0), "R": (3, 3, 3), "Z": (0, 0, 3)}
        names = "ΓX" if self.dimensions == 1 else "ΓXMΓ"
        if self._hexagonal_sign:
            names = "ΓMKΓ"
            corners |= {"M": (3, 0, 0), "K": (2, 2 * self._hexagonal_sign, 0)}
        if self.dimensions == 3:
            shares = self._velocity_shares
            is_cubic = not self._hexagonal_sign and shares.min() > LAYERED * shares.max()
            names += "R" if is_cubic else "Z"
        return [(name, np.array(corners[name]) / 6 @ self.axes) for name in names]

    def cartesian(self, k: Array) -> Array:
        """Returns Cartesian wave vectors, for k given in reciprocal lattice vectors.

        Their unit is the inverse of the lattice vectors' unit of length.
        """
        return 2 * np.pi * k @ np.linalg.inv(self.vectors).T
