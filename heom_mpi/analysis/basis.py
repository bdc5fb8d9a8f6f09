"""From the orbitals that were solved back to the user's."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.accuracy.snapshots import Snapshot
from heom_mpi.bath.lorentzians import adjoint
from heom_mpi.model import fock


@dataclass(frozen=True, eq=False)
class UsersBasis:
    """The columns of ``solved`` are the solved flavours; None if they are the user's own."""

    solved: Array | None

    def matrices(self, values: Array) -> Array:
        return values if self.solved is None else self.solved @ values @ adjoint(self.solved)

    def density(self, density: Operator) -> Operator:
        if self.solved is None:
            return density
        turn = fock.rotation(self.solved)
        return turn @ density @ adjoint(turn)

    def band(self, band: Array) -> Array:
        """Each orbital's A gets the widest error band."""
        return band if self.solved is None else band.max(axis=1, keepdims=True) + 0 * band

    def errors(self, errors: Snapshot) -> Snapshot:
        if self.solved is None or not np.isfinite(errors["G"]).all():
            return errors
        sizes, keys = np.abs(self.solved), ("occupations", "double_occupancy")
        largest = max(errors[key].max() for key in keys)
        errors = errors | {key: np.full_like(errors[key], largest) for key in keys}
        return errors | {key: sizes @ errors[key] @ sizes.T for key in ("G", "Sigma")}
