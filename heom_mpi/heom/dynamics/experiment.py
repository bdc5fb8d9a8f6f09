"""What is done to an impurity from t = 0 on, and what is measured."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Operator, RealGrid
from heom_mpi.errors import InputError
from heom_mpi.heom.dynamics.waveforms import Waveform
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.solve.filling import Root, atomic_mu_change
from heom_mpi.physics.bath.continuation import Continued
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import NEGLIGIBLE, LocalModel

MOST_DRIVES = 32
OWN_STEPS = 200  # even steps in time, at which a run is measured in any case
# The last time, times the coupling E_0 or a drive's frequency. An integrator takes several steps
# for each unit of that.
LONGEST = 1e5
LARGEST_PHASE = 1e9  # the last time, times the largest energy; beyond it rounding spoils a phase


@dataclass(frozen=True, eq=False, kw_only=True)
class Drive:
    """Adds f(t) ``operator`` to H, and f(t) ``voltages[b]`` to the voltage of each bath b.

    f is the ``waveform``, and the ``label`` names the drive in a result.
    """

    label: str
    operator: Operator
    voltages: Array
    waveform: Waveform

    @property
    def reach(self) -> float:
        """Returns a bound on how far it moves the energy of an electron."""
        moved = LocalModel(self.operator).excitation_range + np.abs(self.voltages).max()
        return float(self.waveform.peak * moved)


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """The impurity of a ``problem`` under some ``drives``, which is measured at the ``times``.

    It starts from the problem's steady state, or else meets its baths at t = 0 with the density
    matrix ``initial``. The ``observables`` are measured besides the occupations and the currents.
    With a ``filling``, mu is first moved until the steady state has it, and then stays.
    """

    problem: Problem
    times: RealGrid
    initial: Operator | None = None
    filling: float | None = None
    drives: tuple[Drive, ...] = ()
    observables: dict[str, Operator] = field(default_factory=dict)

    def __post_init__(self) -> None:
        problem = self.problem
        if any(isinstance(shape, Continued) for r in problem.reservoirs for _, shape in r.parts):
            raise InputError(
                "dynamics needs Gamma on the real axis; a bath from Matsubara data does not fix it"
            )
        if not problem.hopping:
            raise InputError("the bath is zero everywhere; use a small gamma, such as 1e-6")
        for what, rate, most in (
            ("the coupling to the baths", problem.coupling, LONGEST),
            ("a drive's frequency", self.frequency, LONGEST),
            ("the largest energy", problem.spectral_range + self.reach, LARGEST_PHASE),
        ):
            if rate * self.end > most:
                raise InputError(
                    f"too many steps: the last time, {self.end:g}, times {what}, {rate:.3g}, may "
                    f"be at most {most:.0e}"
                )

    @property
    def end(self) -> float:
        """Returns the last time."""
        return float(self.times[-1])

    @property
    def frequency(self) -> float:
        """Returns the highest frequency of a drive, or 0."""
        return max((drive.waveform.frequency for drive in self.drives), default=0.0)

    @property
    def reach(self) -> float:
        """Returns a bound on how far the drives together move the energy of an electron."""
        return sum(drive.reach for drive in self.drives)

    @cached_property
    def groups(self) -> list[int]:
        """Returns a number for each bath. Those that every drive moves alike have the same."""
        count = len(self.problem.reservoirs)
        moves = [tuple(drive.voltages[bath] for drive in self.drives) for bath in range(count)]
        distinct = list(dict.fromkeys(moves))
        return [distinct.index(own) for own in moves]

    def of_groups(self, drive: Drive) -> Array:
        """Returns the voltage that a drive gives each of the ``groups``."""
        return drive.voltages[np.unique(self.groups, return_index=True)[1]]

    @cached_property
    def first_mu_change(self) -> Root | None:
        """Returns a guess of the change of mu that gives the filling, or None if none is needed."""
        problem = self.problem
        is_half = self.filling == problem.model.orbitals
        if self.filling is None or (is_half and Structure.of(problem).has_particle_hole):
            return None
        return atomic_mu_change(problem.atom, self.filling, problem.temperature, problem.coupling)

    @cached_property
    def problem_to_fit(self) -> Problem:
        """Returns a problem whose baths, once fitted, serve at all times.

        Baths that the drives move apart have modes of their own. Its levels lie as far from the
        Fermi level as the drives can take them, so that a wide band is kept out to there.
        """
        for_filling = self.first_mu_change.position if self.first_mu_change else 0.0
        return self.problem.with_own_modes(self.groups).with_mu_raised(for_filling + self.reach)

    def structure(self, _: Problem, allow_particle_hole: bool) -> Structure:
        """Returns the charges and symmetries that the drives and the initial state keep too."""
        others = [drive.operator for drive in self.drives]
        if self.initial is not None:
            others.append(self.initial)
        has_voltage = any(drive.voltages.any() for drive in self.drives)
        return Structure.of(
            self.problem,
            allow_particle_hole and not (has_voltage or self.first_mu_change),
            others=others,
            needs_steady_state=self.initial is None or self.filling is not None,
        )

    @cached_property
    def is_free(self) -> bool:
        """Returns whether Wick's theorem holds at all times, and gives every observable."""
        model = self.problem.model
        operators = (*(drive.operator for drive in self.drives), *self.observables.values())
        if not all(LocalModel(each).is_quadratic for each in (model.hamiltonian, *operators)):
            return False
        state = self.initial
        return state is None or np.abs(model.gaussian_state(state) - state).max() < NEGLIGIBLE

    @cached_property
    def measured_times(self) -> RealGrid:
        """Returns the ``times`` among others from 0 on. A few alone could hide an error."""
        return np.union1d(self.times, np.linspace(0, self.end, OWN_STEPS + 1))


def product_of(occupations: Array) -> Operator:
    """Returns the density matrix in which each flavour is occupied with its own probability."""
    is_occupied = fock.occupations(len(occupations))
    return np.diag(np.where(is_occupied, occupations, 1 - occupations).prod(axis=1) + 0j)
