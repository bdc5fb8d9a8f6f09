"""What a converged lattice gives to chi(q): its bubbles, and the errors that it hands on."""

from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, IntArray, Points, RealArray
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.dmft.embedding import Embedding
from heom_mpi.dmft.susceptibility.bubble import Bubble, Bubbles
from heom_mpi.dmft.susceptibility.vertex import Space
from heom_mpi.physics.bath.pade import PadeFermi

GRID_SHARE = 0.001  # of the wanted relative error, for a sum over the coarser k-grid
FINER = 1.4  # the factor between the points along an axis of the two grids


@dataclass(frozen=True, eq=False, kw_only=True)
class LatticePart:
    """The ``bubble`` at the points ``z``, whose ``weights`` give a sum over all i w_n.

    ``coarse`` is the bubble on coarser grids, and ``moved`` the same with Re Sigma or Im Sigma off
    by its error.
    """

    z: Points
    weights: RealArray
    bubble: Bubble
    coarse: Bubble
    moved: tuple[Bubble, ...]

    @classmethod
    def of(cls, approximation: Approximation, bubbles: Bubbles, bound: float) -> "LatticePart":
        """Returns the part of a paramagnet's result, for a ``bound`` on the relative error."""
        embedding = approximation.embedding
        assert isinstance(embedding, Embedding)
        setup = embedding.setup
        fermi = PadeFermi.covering(setup.reach, setup.temperature, 0.0)
        z = fermi.poles.conj()
        zeta = _of_spin_up(embedding.zeta(z))
        zeta = zeta.real + 1j * np.maximum(zeta.imag, z.imag[:, None])
        errors = _of_spin_up(approximation.budget.errors()["Sigma"])
        known = approximation.matsubara.imag
        errors = np.column_stack([np.interp(z.imag, known, column) for column in errors.T])
        errors = np.minimum(errors, zeta.imag)
        energy = z + embedding.mu
        fineness = -np.log(GRID_SHARE * bound)
        return cls(
            z=z,
            weights=fermi.weights,
            bubble=bubbles.bubble(zeta, energy, FINER * fineness),
            coarse=bubbles.bubble(zeta, energy, fineness),
            moved=tuple(bubbles.bubble(zeta + way * errors, energy, fineness) for way in (1, 1j)),
        )

    def of_rows(self, rows: IntArray) -> "LatticePart":
        """Returns the part at some of its wave vectors."""
        return replace(
            self,
            bubble=self.bubble.of_rows(rows),
            coarse=self.coarse.of_rows(rows),
            moved=tuple(each.of_rows(rows) for each in self.moved),
        )

    @property
    def space(self) -> Space:
        """Returns the space of the changes of the Weiss field, with how much each point matters.

        That is its weight times the largest |G|^2 from this frequency up. In a gap G falls towards
        w = 0, but its response does not.
        """
        squares = np.abs(self.bubble.green[::-1]) ** 2
        metric = self.weights[:, None] * np.maximum.accumulate(squares)[::-1]
        return Space(weights=self.weights, metric=metric)


def _of_spin_up(matrices: Array) -> Array:
    """Returns the diagonal elements of spin up, indexed (z, orbital)."""
    return np.split(np.diagonal(matrices, axis1=1, axis2=2), 2, axis=1)[0]
