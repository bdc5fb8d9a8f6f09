"""From the orbitals that were solved back to the user's."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import OCCUPATIONS
from heom_mpi.accuracy.snapshots import Snapshot
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class UsersBasis:
    """The change from the flavours that were solved to the user's.

    The columns of the unitary matrix ``solved`` (V) are the solved flavours. It is None if they are
    the user's own, and every method then returns its argument.
    """

    solved: Array | None

    @classmethod
    def of(cls, approximation: Approximation) -> "UsersBasis":
        """Returns the change for a lattice's site, or else that of an impurity's own model."""
        of_site = approximation.basis
        return cls(approximation.solution.problem.model.basis if of_site is None else of_site)

    def matrices(self, values: Array) -> Array:
        """Returns V X V† for the matrices X among flavours in the last two axes."""
        return values if self.solved is None else self.solved @ values @ adjoint(self.solved)

    def density(self, density: Operator) -> Operator:
        """Returns a density matrix in the Fock space of the user's flavours."""
        return fock.turned(density, self.solved)

    def solved_operator(self, operator: Operator) -> Operator:
        """Returns a user's operator in the solved flavours, without the turn's rounding."""
        if self.solved is None:
            return operator
        turned = fock.turned(operator, adjoint(self.solved))
        return np.where(np.abs(turned) > NEGLIGIBLE * np.abs(turned).max(), turned, 0)

    def band(self, band: Array) -> Array:
        """Returns an error band (frequency, flavour) in which each flavour has the widest."""
        return band if self.solved is None else band.max(axis=1, keepdims=True) + 0 * band

    def errors(self, errors: Snapshot) -> Snapshot:
        """Returns errors with |V| dX |V|^T for G and Sigma, and the largest for occupations."""
        if self.solved is None or not np.isfinite(errors["G"]).all():
            return errors
        sizes = np.abs(self.solved)
        largest = max(errors[key].max() for key in OCCUPATIONS)
        errors = errors | {key: np.full_like(errors[key], largest) for key in OCCUPATIONS}
        return errors | {key: sizes @ errors[key] @ sizes.T for key in ("G", "Sigma")}
