"""The equations of one solve, in the form that rank 0 sends to the others."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from heom_mpi._types import Operator
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.impurity.channels import SectorKey
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.hierarchies import TruncatedHierarchy
from heom_mpi.heom.impurity.memory import Machine
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.physics.bath.modes import Modes

FACTOR_SHIFT = 0.5  # of the coupling. ILU fails without a shift; a larger one costs iterations.


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """All that a rank needs to assemble rows of the generator.

    The ``hierarchy`` has the unknowns, and ``baths`` has the modes of each block. ``group_size``
    ranks share the rows of one generator.
    """

    hamiltonian: Operator
    structure: Structure
    hierarchy: TruncatedHierarchy
    baths: tuple[Modes, ...]
    slow: tuple[Operator, ...]  # the operators whose averages may relax slowly
    drain: sparse.csr_array | None  # the projector on the coherences that the steady state lacks
    coupling: float  # E_0
    pinning_rate: float  # at which the generator restores the slow averages
    factor_shift: float  # the s of the Lambda + s that ILU factors; above the local hopping
    group_size: int
    spare_bytes: float  # the bytes that a rank has beyond what these equations need

    # The fields that can change while the unknowns stay.
    PARAMETERS: ClassVar = (
        "hamiltonian",
        "baths",
        "slow",
        "drain",
        "coupling",
        "pinning_rate",
        "factor_shift",
        "spare_bytes",
    )

    @classmethod
    def of(
        cls,
        impurity: Impurity,
        hierarchy: TruncatedHierarchy,
        baths: tuple[Modes, ...],
        slow: tuple[Operator, ...],
        drain: sparse.csr_array | None,
        machine: Machine,
    ) -> "Equations":
        """Returns an impurity's equations. Raises ``TooLarge`` if the machine cannot hold them."""
        problem = impurity.problem
        settings = impurity.settings
        size = hierarchy.size
        hamiltonian = problem.model.hamiltonian
        group_size = machine.group_size(size, settings)
        hopping = np.abs(hamiltonian - np.diag(hamiltonian.diagonal())).sum(axis=1).max()
        return cls(
            hamiltonian=hamiltonian,
            structure=impurity.structure,
            hierarchy=hierarchy,
            baths=baths,
            slow=slow,
            drain=drain,
            coupling=problem.coupling,
            pinning_rate=problem.coupling,
            factor_shift=max(FACTOR_SHIFT * problem.coupling, hopping),
            group_size=group_size,
            spare_bytes=machine.limit(settings) - machine.need(size, group_size, settings),
        )

    @cached_property
    def parameters(self) -> Parameters:
        """Returns the numbers that enter the generator."""
        return Parameters.of(
            self.hamiltonian, self.baths, self.hierarchy.rule, self.hierarchy.reference
        )

    @property
    def may_be_real(self) -> bool:
        """Returns whether particle-hole symmetry may be used to make the generator real.

        A real Lanczos run comes nearer to breaking down, which a Gaussian reference makes worse.
        """
        return not self.hierarchy.reference

    def pinned(self, sector: SectorKey | None) -> list[Operator]:
        """Returns the operators whose averages a sector pins. None is the steady state's."""
        return list(self.slow) if sector is None else [np.eye(len(self.hamiltonian))]

    def digest(self, *others: object) -> str:
        """Returns a hash of all that decides the solutions, and of the reprs of the ``others``."""
        digest = hashlib.sha256(repr((self.hierarchy.digest, self.structure, others)).encode())
        digest.update(self.hamiltonian.tobytes())
        for modes in self.baths:
            for array in (modes.rates, modes.coupling, modes.empty, modes.filled):
                digest.update(array.tobytes())
        return digest.hexdigest()[:16]
