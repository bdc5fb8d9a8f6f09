"""How an impurity's G responds to a static change of its levels or of its bath.

A change is that of the Weiss field, u(z) = d(levels + Delta(z)). In the spin channel it is opposite
for the two spins, and in the charge channel it is the same. The response is a difference of two
solves with the same modes and the same unknowns, so that their truncation's errors cancel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from heom_mpi._types import Array, Points, RealArray
from heom_mpi.heom.impurity.environment import Environment, Impurity, Turn
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.physics.bath.balance import Balanced, aligned
from heom_mpi.physics.bath.changes import BathChanges
from heom_mpi.physics.bath.decompose import Decomposition
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.model import fock

SIGNS = {"spin": -1, "charge": 1}  # of a change for spin down, by the channel
# Of the step. All solves have this field, so that the solver finds only those multiplets which the
# changes keep. One near the rounding of H would leave their rotations uncertain.
FAINT_FIELD = 0.05
# A change's size in the balancing. A larger one makes the weak modes heavier, which enlarges a
# hierarchy. With a smaller one, a response converges more slowly than G.
EMPHASIS = 0.1
# Of the accuracy. A larger share gives smoother changes, which converge faster and fit less well.
FAINT_SHARE = 0.5


Change = tuple[RealArray, ...]  # for each orbital, the coefficients of its ``BathChanges``


@dataclass(frozen=True, eq=False)
class _SharedEnvironment(Environment):
    """Modes that are never turned, since a truncation would feel a turn as part of the change."""

    def baths(self, earlier: tuple[Modes, ...] = (), turn: Turn = aligned) -> tuple[Modes, ...]:
        return super().baths()


@dataclass(frozen=True, eq=False, kw_only=True)
class Responses:
    """Some ``changes`` u(z) with their ``responses`` dG(z), on the ``truncation`` as it was built.

    Both are those of spin up, and indexed (change, z, orbital). The fields come first.
    ``failures`` has a sentence for each linear solve that missed its tolerance.
    """

    changes: Array
    responses: Array
    truncation: Truncation
    failures: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class StaticResponse:
    """A paramagnetic ``impurity`` whose orbitals do not mix, ready for the changes of one channel.

    It lacks the symmetries that those break. A change has the ``sign`` for spin down. Each row of
    ``fields`` says on which orbitals one field acts. ``baths`` has a basis of each orbital's
    changes, at the points ``z``. The modes are those of the bath and the ``changes`` together, and
    each orbital has them with all drives in ``balanced``.
    """

    impurity: Impurity
    sign: int
    fields: RealArray
    z: Points
    baths: tuple[BathChanges, ...]
    changes: tuple[Change, ...] = ()
    balanced: tuple[Balanced, ...] = ()

    @classmethod
    def of(
        cls, solved: Impurity, channel: str, kinds: Sequence[int], z: Points, metric: RealArray
    ) -> "StaticResponse":
        """Returns the response of an impurity to fields alone, in the fit that its baths have.

        Only orbitals of one of the ``kinds`` stay equivalent. ``metric`` says how much Delta
        matters, and is indexed (z, orbital).
        """
        sign = SIGNS[channel]
        pattern = np.sqrt(1.0 + np.array(kinds))
        step = step_for(solved.problem, solved.settings.accuracy)
        problem = _in_fields(solved.problem, FAINT_FIELD * step * pattern, sign)
        operator = np.diag(fock.occupations(2 * len(kinds)) @ np.append(pattern, sign * pattern))
        structure = Structure.of(problem, solved.structure.has_particle_hole, others=[operator])
        # G is diagonal, so relabellings find all of its equal elements, whatever the field's size.
        structure = replace(structure, equal_elements=())
        environment = _SharedEnvironment(structure, solved.environment.parts)
        impurity = replace(solved, problem=problem, environment=environment, with_mixing=None)
        baths = {k: BathChanges.of(*_fit_of(solved, k), z, metric[:, k]) for k in set(kinds)}
        # The fields on the other kinds are images of these.
        firsts = [kind for kind in baths if _is_first_equivalent(solved.structure, kind)]
        return cls(
            impurity=impurity,
            sign=sign,
            fields=np.equal.outer(firsts, kinds).astype(float),
            z=z,
            baths=tuple(baths[kind] for kind in kinds),
        ).with_changes(())

    def nearest(self, delta: Array) -> Change:
        """Returns a change of the size EMPHASIS with nearly the shape of a Delta(z, orbital)."""
        pairs = zip(self.baths, delta.T, strict=True)
        faint = np.sqrt(FAINT_SHARE * self.impurity.settings.accuracy)
        found = [bath.nearest(column, faint) for bath, column in pairs]
        size = max(map(np.linalg.norm, found))
        return tuple(EMPHASIS / size * own for own in found)

    def delta(self, change: Change) -> Array:
        """Returns what a change adds to Delta, indexed (z, orbital)."""
        pairs = zip(self.baths, change, strict=True)
        return np.column_stack([bath.values @ own for bath, own in pairs])

    def with_changes(self, further: Sequence[Change]) -> "StaticResponse":
        """Returns the response to some further changes too, in new modes."""
        impurity = self.impurity
        changes = (*self.changes, *further)
        coupling = impurity.problem.coupling
        focus = coupling if impurity.tolerances.favours_fermi_level else None

        @cache
        def balanced_for(bath: BathChanges) -> Balanced:
            own = [change[self.baths.index(bath)] for change in changes]
            return bath.balanced(np.reshape(own, (len(own), bath.values.shape[1])).T, focus)

        balanced = tuple(map(balanced_for, self.baths))
        parts = []
        for each, part in zip(balanced * 2, impurity.environment.parts, strict=True):
            least = impurity.tolerances.modes * min(1, coupling / 2 / each.weights[0])
            modes = _driven(each.modes, np.zeros(len(changes)))
            parts.append(Decomposition(modes, each.weights, each.needed(least), part.leads))
        environment = replace(impurity.environment, parts=tuple(parts))
        impurity = replace(impurity, environment=environment)
        return replace(self, impurity=impurity, changes=changes, balanced=balanced)

    def solve(self, solver: ImpuritySolver, truncation: Truncation) -> Responses:
        """Returns the responses to each field and each change, on one rung.

        The charge channel takes each change in both directions. Half the difference of the two
        spins has no term of second order, so the spin channel needs one direction. The unchanged
        impurity shows how far the unknowns, the modes or the orbitals' faint fields tell the spins
        apart, unless none of them can.
        """
        solver = solver.with_settings(self.impurity.settings)
        truncation = solver.built(self.impurity, truncation)
        forward = self._changed(1.0)
        backward = self._changed(-1.0) if self.sign > 0 else [self.impurity]
        is_plain = len(self.baths) == 1 and not self.impurity.structure.has_particle_hole
        if self.sign < 0 and is_plain and not truncation.is_selected:
            backward = []
        impurities = backward + forward
        # Only the Matsubara axis is needed, and a curve converges fast far from the real one.
        eta = partial(np.hypot, np.pi * self.impurity.problem.temperature)
        values = []
        failures: list[str] = []
        for first in range(0, len(impurities), solver.machine.ranks):
            batch = impurities[first : first + solver.machine.ranks]
            truncated = solver.choose_unknowns(batch, [truncation] * len(batch), frozen=True)
            for solution in solver.spectra(solver.steady_states(truncated), eta=eta):
                values.append(self._in_channel(solution))
                failures += solution.failures
        before, after = np.split(np.stack(values, axis=1), [len(backward)], axis=1)
        changes, responses = after - before if backward else after
        return Responses(
            changes=changes, responses=responses, truncation=truncation, failures=tuple(failures)
        )

    def _changed(self, direction: float) -> list[Impurity]:
        """Returns the impurity after a small step of each field, and then of each change."""
        impurity = self.impurity
        accuracy = impurity.settings.accuracy
        step = step_for(impurity.problem, accuracy)
        found = [
            replace(impurity, problem=_in_fields(impurity.problem, fields, self.sign))
            for fields in direction * step * self.fields
        ]
        for unit, change in zip(np.eye(len(self.changes)), self.changes, strict=True):
            factor = min(step / np.abs(self.delta(change)).max(), np.sqrt(accuracy) / EMPHASIS)
            found.append(self._driven_by(direction * factor * unit))
        return found

    def _driven_by(self, factors: RealArray) -> Impurity:
        """Returns the impurity with these multiples of the changes added to its baths."""
        environment = self.impurity.environment
        modes = [
            _driven(each.modes, sign * factors) for sign in (1, self.sign) for each in self.balanced
        ]
        pairs = zip(environment.parts, modes, strict=True)
        parts = tuple(replace(part, modes=own) for part, own in pairs)
        return replace(self.impurity, environment=replace(environment, parts=parts))

    def _in_channel(self, solution: Solution) -> Array:
        """Returns (up + sign down) / 2 of levels + Delta and of G, indexed (which, z, orbital)."""
        both = [solution.problem.model.levels + solution.delta(self.z), solution.green(self.z)]
        up, down = np.split(np.diagonal(both, axis1=2, axis2=3), 2, axis=2)
        return (up + self.sign * down) / 2


def _is_first_equivalent(structure: Structure, orbital: int) -> bool:
    """Returns whether no relabelling turns an orbital into an earlier one."""
    return all(s.images[orbital] >= orbital for s in structure.symmetries if not s.particle_hole)


def _driven(modes: Modes, factors: RealArray) -> Modes:
    """Returns the modes with one drive: their first, plus these multiples of the others."""
    column = np.append(1.0, factors)[:, None]
    return replace(modes, empty=modes.empty @ column, filled=modes.filled @ column)


def step_for(problem: Problem, accuracy: float) -> float:
    """Returns a field whose effect on a free moment is linear to about the accuracy."""
    energy = min(problem.temperature, problem.coupling)
    return float(np.sqrt(accuracy) * energy / problem.model.orbitals)


def _in_fields(problem: Problem, fields: RealArray, sign: int) -> Problem:
    """Returns the problem with each orbital's level lowered: of spin down by sign times as much."""
    levels = -np.diag(np.concatenate([fields, sign * fields]))
    return replace(problem, model=problem.model.with_levels_added(levels))


def _fit_of(impurity: Impurity, flavour: int) -> tuple[Lorentzians, PadeFermi]:
    """Returns the Lorentzians of one flavour's bath, and the Fermi function that goes with them."""
    (lead,) = impurity.environment.parts[flavour].leads
    (fit,) = lead.fits
    bath = fit.lorentzians
    _, is_conjugate = impurity.structure.origin((flavour,))
    if is_conjugate:
        bath = Lorentzians(-bath.poles.conj(), bath.amplitudes.conj())
    return bath, PadeFermi.of_order(lead.pade_order, impurity.problem.temperature)
