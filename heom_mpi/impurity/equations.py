"""The equations of one solve, in the form that rank 0 sends to the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.bath.balance import aligned, rotated
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy.generator import Parameters
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.multiplets import multiplets
from heom_mpi.impurity.problem import Problem, Tolerances
from heom_mpi.impurity.selection import Selection
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.thermal import DetailedBalance, empty_levels, held_operators


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """All that a rank needs to assemble rows of the generator.

    The averages of the ``held`` operators may relax slowly, and ``balance`` then fixes them.
    """

    hamiltonian: Operator
    structure: Structure
    truncation: Truncation
    selection: Selection | None  # if given, it lists the unknowns, and the truncation only indices
    baths: tuple[Modes, ...]
    energy: float
    damping: float  # added to the matrix for its factorisation; it must outweigh the local hopping
    group_size: int
    spare: float  # bytes that a rank has beyond its need
    held: tuple[Array, ...]
    holds_populations: bool
    balance: DetailedBalance | None
    empty: tuple[Operator, ...]  # projectors on the levels that are known to be empty
    forbidden: tuple[Operator, ...]  # operators whose averages a symmetry makes zero

    @classmethod
    def of(
        cls,
        problem: Problem,
        environment: Environment,
        truncation: Truncation,
        *,
        selection: Selection | None,
        group_size: int,
        spare: float,
        tolerances: Tolerances,
        basis: tuple[Modes, ...],
    ) -> "Equations":
        """The modes turn towards the ``basis`` in which the truncation or selection was made.

        A truncation by level is solved as it stands, without detailed balance.
        """
        structure, by_weight = environment.structure, bool(truncation.whole)
        hamiltonian, hold_populations = problem.model.hamiltonian, tolerances.hold_populations
        bound = tolerances.empty if selection is not None and problem.in_equilibrium else 0.0
        held = held_operators(problem, structure, hold_populations, bound) if by_weight else ()
        thermal = held and problem.in_equilibrium
        return cls(
            hamiltonian=hamiltonian,
            structure=structure,
            truncation=truncation,
            selection=selection,
            baths=environment.baths(
                selection.baths if selection else basis, rotated if by_weight else aligned
            ),
            energy=environment.energy,
            damping=max(
                environment.damping,
                np.abs(hamiltonian - np.diag(hamiltonian.diagonal())).sum(axis=1).max(),
            ),
            group_size=group_size,
            spare=spare,
            held=held,
            holds_populations=hold_populations and by_weight,
            balance=DetailedBalance.of(problem, structure, environment.selected)
            if thermal
            else None,
            empty=empty_levels(problem, structure, bound),
            forbidden=tuple(multiplets(problem, structure).forbidden) if by_weight else (),
        )

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters.of(self.hamiltonian, self.baths, self.truncation)

    @property
    def free(self) -> list[Operator]:
        """The projector on the levels that are not empty, and the held operators."""
        return [np.eye(len(self.hamiltonian)) - sum(self.empty), *self.held]

    def pinned(self, sector: SectorKey | None) -> list[Operator]:
        """The operators whose averages the generator pins. None is the steady state's sector.

        The empty and the forbidden decay so slowly that they would be noise, unless drained so.
        """
        if sector is not None:
            return [np.eye(len(self.hamiltonian))]
        return [*self.free, *self.empty, *self.forbidden]
