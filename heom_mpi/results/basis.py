"""From the orbitals that were solved back to the user's."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, IntArray, Operator
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import OCCUPATIONS
from heom_mpi.accuracy.snapshots import Snapshot, spectrum_of
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import NEGLIGIBLE
from heom_mpi.physics.model.spin_orbit import effective_j


@dataclass(frozen=True, eq=False)
class UsersBasis:
    """The change from the flavours that were solved to the user's.

    The columns of the unitary matrix ``solved`` (V) are the solved flavours. It is None if they are
    the user's own, and every method then returns its argument.
    """

    solved: Array | None

    @classmethod
    def of(cls, approximation: Approximation) -> "UsersBasis":
        """Returns the change of basis of a lattice's site, or else that of the impurity's model."""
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

    def details(self, approximation: Approximation, green: Array, band: Array) -> dict[str, Array]:
        """Returns the group ``/solved_basis``, from the solved flavours' G(w) and error of A.

        It is empty if those are the user's flavours, perhaps in another order.
        """
        if self.solved is None or np.count_nonzero(self.solved) == len(self.solved):
            return {}
        solution = approximation.solution
        return {
            "vectors": self.solved,
            "j": effective_j(self.matrices(solution.problem.model.levels), self.solved),
            "occupations": solution.occupations,
            "occupations_error": approximation.budget.errors()["occupations"],
            "A": spectrum_of(green),
            "A_error": band,
        }


def solved_levels(solved_basis: Mapping[str, Array]) -> dict[str, IntArray]:
    """Returns the flavours of a group ``/solved_basis`` that have equal spectra, by their names.

    A name is the j that they have, or else their numbers from 1.
    """
    spectra = solved_basis["A"].T
    firsts = [next(k for k, a in enumerate(spectra) if np.allclose(a, own)) for own in spectra]
    groups = [np.flatnonzero(np.equal(firsts, first)) for first in sorted(set(firsts))]
    js = [solved_basis["j"][group[0]] for group in groups]
    named = {}
    for group, j in zip(groups, js, strict=True):
        numbers = "no. " + " ".join(str(flavour + 1) for flavour in group)
        of_j = f"j = {2 * j:.0f}/2"
        named[numbers if not j else of_j if js.count(j) == 1 else f"{of_j}, {numbers}"] = group
    return dict(sorted(named.items()))
