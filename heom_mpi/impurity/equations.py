"""The equations of one solve, in the form that rank 0 sends to the others."""

from dataclasses import dataclass

from heom_mpi._types import Array, Operator
from heom_mpi.bath.modes import Modes
from heom_mpi.hierarchy.truncation import Truncation
from heom_mpi.impurity.environment import Environment
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.thermal import DetailedBalance, held_operators


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """All that a rank needs to assemble rows of the generator.

    The averages of the ``held`` operators may relax slowly, and ``balance`` then fixes them.
    """

    hamiltonian: Operator
    structure: Structure
    truncation: Truncation
    baths: tuple[Modes, ...]
    energy: float
    damping: float  # added to the matrix for its incomplete factorisation
    group_size: int
    held: tuple[Array, ...]
    holds_populations: bool
    balance: DetailedBalance | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        environment: Environment,
        truncation: Truncation,
        *,
        group_size: int,
        hold_populations: bool,
        last: "Equations | None",
    ) -> "Equations":
        """The modes keep the phases of the ``last`` equations, so that old solutions stay useful.

        A truncation by level is solved as it stands, without detailed balance.
        """
        structure, by_weight = environment.structure, bool(truncation.whole)
        same = last is not None and (last.truncation, last.structure) == (truncation, structure)
        held = held_operators(problem, structure, hold_populations) if by_weight else ()
        thermal = held and problem.in_equilibrium
        return cls(
            hamiltonian=problem.model.hamiltonian,
            structure=structure,
            truncation=truncation,
            baths=environment.baths(last.baths if last and same else None),
            energy=environment.energy,
            damping=environment.damping,
            group_size=group_size,
            held=held,
            holds_populations=hold_populations and by_weight,
            balance=DetailedBalance.of(problem, structure) if thermal else None,
        )
