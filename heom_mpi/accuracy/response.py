"""Solves for correlation and response functions on several rungs, which gives their errors.

``correlation.py`` turns one solve into a pair's functions, and ``response_error.py`` compares those
of several solves. This module chooses the solves and runs them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, product

import numpy as np

from heom_mpi._types import Array, Operator, RealGrid
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.response_error import Comparison, broken_relations, disturbed_impurities
from heom_mpi.accuracy.tolerances import TIGHTEST, fit_baths
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.impurity.channels import Channel
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.response.correlation import Correlation, Pair, needed_sides
from heom_mpi.heom.response.fourier import in_time
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import RUNGS_NEEDED, Truncation

FURTHER_RUNGS = 2  # beyond the run's own; if more are needed, G should have them too


@dataclass(frozen=True, eq=False)
class Curves:
    """C and chi at the ``points``, as the two columns of ``values``, with their ``errors``."""

    points: RealGrid
    values: Array
    errors: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """The functions of one pair of normalised operators. The user's are ``size`` times larger."""

    size: float
    in_frequency: Curves  # on a grid through w = 0
    in_time: Curves | None  # if times were asked for
    parts_at_zero: dict[str, Array]  # of the errors of C and chi at w = 0, as a Comparison has them


def responses(
    solver: ImpuritySolver,
    approximation: Approximation,
    pairs: Mapping[str, tuple[Operator, Operator]],
    times: RealGrid | None,
) -> tuple[dict[str, Response], tuple[str, ...]]:
    """Returns the ``solved_responses``, or none with a sentence if time or memory runs out."""
    try:
        with solver.time.enforced():
            return solved_responses(solver, approximation, pairs, times)
    except OutOfTime:
        return {}, (f"the response functions are missing: {solver.time.reason}",)
    except TooLarge as refusal:
        return {}, (f"the response functions are missing: {refusal}",)


def solved_responses(
    solver: ImpuritySolver,
    approximation: Approximation,
    pairs: Mapping[str, tuple[Operator, Operator]],
    times: RealGrid | None,
    needs_rung: Callable[[dict[str, Response]], bool] = lambda _: False,
) -> tuple[dict[str, Response], tuple[str, ...]]:
    """Returns each pair's functions with their errors, and a sentence for each failure.

    While a caller ``needs_rung`` for those functions, a few rungs beyond the run's own are solved.
    """
    normalised = {name: Pair.of(*operators) for name, operators in pairs.items()}
    solves = _Solves.of(solver, approximation, list(normalised.values()))
    for further in count():
        found = {}
        failures = list(solves.rungs[-1].failures)
        for name, pair in normalised.items():
            found[name], broken = _with_errors(solves.comparison(pair), times)
            failures += [f"unphysical response {name}: {each}" for each in broken]
        top = solves.rungs[-1]
        if further == FURTHER_RUNGS or not (top.truncation.is_refinable and needs_rung(found)):
            break
        higher = replace(top.truncation.higher(top.impurity), rule=None)
        try:
            solves.rungs.append(solves.solve(solves.impurity, higher, True))
        except TooLarge:
            break
    return found, tuple(failures)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Solves:
    """The solutions that all pairs share.

    ``rungs`` are those of the run's own ``impurity``, lowest first, and ``solve`` gives a further
    one. ``disturbed`` have its bath or mu changed by their errors, on the lowest rung. ``wider``
    have wider levels, if the bath's are sharp. With ``is_thermal``, detailed balance gives the
    commutator.
    """

    approximation: Approximation
    impurity: Impurity
    solve: Callable[[Impurity, Truncation, bool], Solution]
    is_thermal: bool
    rungs: list[Solution]
    disturbed: list[Solution]
    wider: list[Solution]

    @classmethod
    def of(
        cls, solver: ImpuritySolver, approximation: Approximation, pairs: list[Pair]
    ) -> "_Solves":
        """Returns the solutions on the run's last rungs, and cheap ones for its other errors."""
        *widened, approximation = approximation.narrowest or (approximation,)
        own = approximation.solution
        is_thermal = own.problem.in_equilibrium and own.truncation.is_repaired
        channels = partial(_channels, pairs, is_thermal)

        def solve(impurity: Impurity, truncation: Truncation, is_top: bool = False) -> Solution:
            if not is_thermal:
                impurity = _for_slow_rates(impurity, own.steady.rate)
            # Only a final solve holds its points to the residual.
            final = is_top or not is_thermal
            return solver.solve(impurity, truncation, final=final, other_channels=channels)

        rungs: list[Solution] = []
        changed = []
        wider = []
        impurity = own.impurity
        if not channels(own.impurity.whole_structure, own.steady.density):
            rungs = [own] * RUNGS_NEEDED  # every function vanishes, on any rung
        else:
            impurity, truncations = _rungs(solver, approximation)
            for truncation in truncations:
                # A selection grows out of the one before.
                grown = rungs[-1].truncation.at(truncation.depth) if rungs else truncation
                rungs.append(solve(impurity, grown, is_top=truncation is truncations[-1]))
            for other in disturbed_impurities(impurity, approximation):
                changed.append(solve(other, rungs[0].truncation))
            for each in widened:
                other, truncations = _rungs(solver, each)
                wider.append(solve(other, truncations[-1]))
        return cls(
            approximation=approximation,
            impurity=impurity,
            solve=solve,
            is_thermal=is_thermal,
            rungs=rungs,
            disturbed=changed,
            wider=wider,
        )

    def comparison(self, pair: Pair) -> Comparison:
        """Returns one pair's functions from all of the solutions."""

        def repaired(solution: Solution, earlier: bool = False) -> Correlation:
            raw = Correlation.of(pair, solution, self.is_thermal, earlier)
            return raw.damped() if solution.truncation.is_repaired else raw

        return Comparison(
            approximation=self.approximation,
            rungs=list(map(repaired, self.rungs)),
            disturbed=list(map(repaired, self.disturbed)),
            alternatives=[repaired(self.rungs[-1], earlier=True), *map(repaired, self.wider)],
        )


def _channels(
    pairs: list[Pair], is_thermal: bool, structure: Structure, density: Operator
) -> list[Channel]:
    """Returns the channels of all pairs and their adjoints, each once."""
    both = [own for pair in pairs for own in (pair, pair.adjoint)]
    found = {
        channel.name: channel
        for pair, sides in product(both, needed_sides(is_thermal))
        for channel in pair.channels(sides, structure, density)
    }
    return list(found.values())


def _for_slow_rates(impurity: Impurity, rate: float) -> Impurity:
    """Returns the impurity with its residuals times the slowest rate over the energy scale.

    Without detailed balance, a slow state's share of the source is that small, and adds as much to
    chi(0) as all the rest.
    """
    if impurity.settings.residual:
        return impurity
    problem = impurity.problem
    usual = impurity.tolerances
    share = min(rate, problem.coupling) / problem.energy_scale
    tighter = replace(
        usual,
        shifted_residual=max(share * usual.shifted_residual, TIGHTEST),
        separate_residual=max(share * usual.separate_residual, TIGHTEST),
    )
    return replace(impurity, tolerances=tighter)


def _rungs(
    solver: ImpuritySolver, approximation: Approximation
) -> tuple[Impurity, list[Truncation]]:
    """Returns the impurity, and the rungs to compare for it, lowest first.

    They end on the run's last rung, or above it if too few lie below and the user has not fixed it.
    The impurity has all of its mixing, since the weakest level can make a slow moment precess.
    """
    solution = approximation.solution
    rungs = [solution.truncation.for_responses(solution.impurity)]
    resolution = replace(approximation.resolution, unmixings=())
    with solver.scheduler.watch("fit"):
        impurity = fit_baths(solution.problem, solver.settings, rungs[0], resolution)
    while len(rungs) < RUNGS_NEEDED and (lower := rungs[0].lower(impurity)) is not None:
        rungs.insert(0, lower)
    while len(rungs) < RUNGS_NEEDED and rungs[-1].is_refinable:
        rungs.append(rungs[-1].higher(impurity))
    return impurity, rungs


def _with_errors(comparison: Comparison, times: RealGrid | None) -> tuple[Response, list[str]]:
    """Returns the top rung's functions with their errors, and a sentence for each failed check."""
    top = comparison.rungs[-1]
    approximation = comparison.approximation
    omega = top.omega
    values = top.in_frequency(omega)
    errors, parts = comparison.in_frequency(omega, values)
    error = max(approximation.settings.accuracy, approximation.budget.total)
    broken = list(broken_relations(top, omega, values, error))
    if top.solution.truncation.is_repaired:
        # What breaks a relation is surely error. It was judged above, and stays in the error bar.
        repaired = _repaired(top, values)
        errors = np.maximum(errors, np.abs(repaired - values))
        values = repaired
    of_time = None
    if times is not None:
        of_time = Curves(times, in_time(top.spectra, omega, times), comparison.in_time(times))
    spectra = Curves(omega, values, errors)
    found = Response(size=top.pair.size, in_frequency=spectra, in_time=of_time, parts_at_zero=parts)
    return found, broken


def _repaired(correlation: Correlation, values: Array) -> Array:
    """Returns the values of C and chi, with those made real or not negative that must be so."""
    pair = correlation.pair
    is_zero = correlation.omega == 0
    values = values.copy()
    if pair.is_hermitian and not pair.is_odd:
        values[is_zero, 1] = values[is_zero, 1].real
    if pair.is_autocorrelation:
        values[:, 0] = np.maximum(values[:, 0].real, 0)
        if correlation.has_thermal_static:
            values[is_zero, 1] = np.maximum(values[is_zero, 1].real, 0)
    return values
