"""The interaction and the fields on one site of a lattice."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array
from heom_mpi.physics.lattice.site import SiteSearch
from heom_mpi.physics.model.local import LocalModel, hubbard


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteModel:
    """The parameters of a site, apart from mu and from the levels that the lattice gives it.

    ``orbitals``, ``U``, ``J``, ``interaction`` and the magnetic ``field`` are those of ``hubbard``.
    ``crystal_field`` has a further level for each orbital. ``double_counting`` is the name of a
    formula, a fixed V_dc, or None; a formula takes its electrons from the bare "bands" or from the
    "impurity", as ``double_counting_from`` says.
    """

    orbitals: int
    U: float
    J: float
    interaction: str
    field: float
    crystal_field: Array
    double_counting: str | float | None
    double_counting_from: str

    def hamiltonian(self, mu: float, field: float) -> Array:
        """Returns H_int - mu N - field (N_up - N_down), without the crystal field."""
        return hubbard(
            self.U,
            mu=mu,
            field=field,
            orbitals=self.orbitals,
            J=self.J,
            interaction=self.interaction,
        )

    def symmetry_search(self, spinors: bool, noise: float) -> SiteSearch:
        """Returns the search for the symmetries that this interaction and these fields allow.

        It ignores differences below the energy ``noise``.
        """
        fields = np.diag(self.crystal_field)
        if spinors:
            spin = np.kron(np.diag([1.0, -1.0]), np.eye(len(fields)))
            fields = np.kron(np.eye(2), fields) - self.field * spin
        interaction = LocalModel.checked(self.hamiltonian(mu=0.0, field=0.0))
        return SiteSearch(interaction=interaction, fields=fields, spinors=spinors, noise=noise)
