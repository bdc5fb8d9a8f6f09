"""An impurity in a bath of a few sharp levels, as the limit of ever narrower Lorentzians.

Sharp levels never thermalise, so no hierarchy holds them. Averages and Sigma(i w_n) are smooth in
the levels' widths, and a polynomial takes them to zero width. The real axis has no such limit.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.accuracy.approximation import Approximation, Observer, Step
from heom_mpi.accuracy.budget import Budget, Scales
from heom_mpi.accuracy.error_band import ErrorBand, envelope
from heom_mpi.accuracy.extrapolation import (
    SumOfSolutions,
    errors_of_sum,
    factors_for_zero,
    matsubara_sum,
)
from heom_mpi.accuracy.given_data import mismatch_effect, with_data
from heom_mpi.accuracy.ladder import NEGLIGIBLE
from heom_mpi.accuracy.refine import refine
from heom_mpi.accuracy.single import SingleImpurity, green_by_dyson
from heom_mpi.accuracy.snapshots import Snapshot, snapshot, spectrum_of
from heom_mpi.accuracy.softening import with_few_poles
from heom_mpi.accuracy.sources import largest
from heom_mpi.accuracy.targets import Target
from heom_mpi.accuracy.tolerances import MATCH_SHARE, Resolution, fit_baths
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.impurity.contour import Contour
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.steady.detailed_balance import height_of_tests
from heom_mpi.heom.truncation.kinds import counted_unknowns, truncation_for
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath.continuation import Continued
from heom_mpi.physics.bath.levels import Levels, widened

# If the levels are damped by s K, Sigma changes about like s / (1 + k s), for some k from
# 0 to 1. So the polynomial's variable is the *width* s / (1 + BEND s), in which it bends less.
BEND = 0.3
# Narrower levels stall the Krylov solvers, and closer widths magnify the errors of the solves.
WIDTHS = (1.6, 0.77, 0.32, 0.128, 0.05, 0.02, 0.008)
FEWEST_WIDTHS = 3  # two give a line, whose error is not small
MOST_WIDTHS = 4  # in the polynomial; where Sigma needs more, the widest would mislead its estimate
# Shares of the accuracy. The extrapolation magnifies the error of each solve but the first.
FIRST_SHARE = 0.5
SOLVE_SHARE = 0.28
MISFIT_SHARE = 0.25  # for the levels' misfit; a smaller one takes more levels
# The extrapolation's error, over what the widest levels add to it. The true ratio is the widest
# width times the bend that is left, which is below this even for one cold level.
CAUTION = 2.0
# In the cold, widths can polarise a moment fully, and then every width gives the same wrong result.
MOST_BIAS = 1.0  # of the narrowest, in the logarithm of the moment's odds
# Dropped modes act on a moment like a field, whose effect grows like 1 / T. So their tolerance
# falls with T below this share of the energy scale.
COLD = 0.04
SHOWN = 2  # the width whose spectrum is reported; the real axis is slow to solve for narrower ones

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class DiscreteBath:
    """A ``problem`` whose bath is taken for sharp ``levels``, which are listed by block of
    flavours.

    They miss Delta by the ``misfit`` at the ``points``, which is the share ``relative_misfit`` of
    Delta at most. That is the Delta of the data if they ``meet_data``, or else that of the
    continued bath, which has an error of its own.
    """

    problem: Problem
    levels: dict[tuple[int, ...], Levels]
    points: Points
    misfit: Array
    relative_misfit: float
    meet_data: bool

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "DiscreteBath | None":
        """Returns the problem's bath as sharp levels, or None if it is better solved as it is.

        Levels serve if Matsubara data plainly consist of them. They also serve if the data leave
        only sharp peaks, and the levels give a smaller hierarchy than a smooth bath of few poles.
        """
        bath, *others = problem.reservoirs
        shape = bath.parts[0][1]
        if others or settings.fixed_by or not isinstance(shape, Continued):
            return None
        discrete = cls._fitted(problem, MATCH_SHARE * settings.accuracy)
        if shape.is_discrete:
            return discrete
        if discrete is None or problem.model.is_quadratic:
            return None
        counted = truncation_for(problem.model, replace(settings, truncation="weight"))
        fit = partial(fit_baths, problem, settings, counted)
        if fit(Resolution()).sharpness < 1:
            return None  # its peaks are broader than the hopping, and keep their real axis
        _, direct = with_few_poles(fit, Resolution())
        wide = fit_baths(discrete.usual, settings, counted, Resolution())
        sizes = [counted_unknowns(each) for each in (direct, wide)]
        log.info("by weight, the bath has %.1e unknowns, and its widened levels %.1e", *sizes)
        return discrete if sizes[1] < sizes[0] else None

    @classmethod
    def _fitted(cls, problem: Problem, tolerance: float) -> "DiscreteBath | None":
        """Returns the fewest levels that fit the data or their continued bath, or else None."""
        # Noise-free data show their levels more sharply than the continued bath does.
        bath = problem.reservoirs[0]
        z = Contour.of(problem).matsubara
        shape = bath.parts[0][1]
        assert isinstance(shape, Continued)
        data = shape.data
        rows = data.rows_near(z)
        # The levels count from the voltage, as every shape does.
        of_data = (1j * data.omega[rows], bath.placed(data.delta[rows]))
        sources = [of_data, (z - bath.voltage, bath.delta(z))]
        blocks = Structure.of(problem).blocks
        found = []
        for number, (points, delta) in enumerate(sources):
            parts = [delta[:, np.array(block)[:, None], block] for block in blocks]
            fits = [Levels.fitted(points, part, tolerance) for part in parts]
            levels = [own for own in fits if own]
            if len(levels) == len(blocks):
                pairs = zip(levels, parts, strict=True)
                misfit = np.max([largest(own.delta(points) - part) for own, part in pairs], axis=0)
                fitted = cls(
                    problem=problem,
                    levels=dict(zip(blocks, levels, strict=True)),
                    points=points + bath.voltage,
                    misfit=misfit,
                    relative_misfit=float(misfit.max() / np.abs(delta).max()),
                    meet_data=number == 0 and data.noise is None,
                )
                found.append(fitted)
        return min(found, key=lambda each: each.count, default=None)

    @property
    def count(self) -> int:
        """Returns the number of levels in all blocks."""
        return sum(len(own.energies) for own in self.levels.values())

    @property
    def usual(self) -> Problem:
        """Returns the problem with the width on which most runs end."""
        return self.widened(WIDTHS[FEWEST_WIDTHS])

    def widened(self, width: float) -> Problem:
        """Returns the problem with Delta = V (z - H + isK)^-1 V†, s = width / (1 - BEND width)."""
        share = width / (1 - BEND * width)
        (bath,) = self.problem.reservoirs
        shapes = widened(self.levels.values(), share, self.problem.temperature)
        parts = tuple(zip(self.levels, shapes, strict=True))
        return Problem(self.problem.model, (replace(bath, parts=parts, _known={}),))

    def solve(
        self,
        solver: ImpuritySolver,
        mu: float,
        filling: float | None,
        observe: Observer,
        history: tuple[Step, ...] = (),
    ) -> Approximation:
        """Returns the result for the ``SHOWN`` width, with the ``limit`` of zero width attached.

        Ever narrower levels are solved until that limit meets the accuracy, or the widths no longer
        matter. If the first solve shows that the misfit matters, the run starts anew with more
        levels, after that ``history``.
        """
        settings = solver.settings
        solved: list[Approximation] = []
        above_axis = partial(height_of_tests, self.problem.temperature)
        obstacle = "narrower levels would stall the solvers"
        for number, width in enumerate(WIDTHS):
            log.info("the bath's %d levels get the width %g", self.count, width)
            own = solver.with_settings(_settings_of_width(settings, number))
            eta = None if number == SHOWN else above_axis
            subject = SingleImpurity(own, self.widened(width), mu, filling, eta)
            try:
                if solved:
                    state = subject.state_after(_with_modes_for_cold(solved[-1]))
                else:
                    state = replace(subject.first_state(), history=history)
                solved.append(refine(own, subject, state, observe, has_result=bool(solved)))
            except OutOfTime:
                obstacle = solver.time.reason
                break
            limit = self._limit(solved, mu)
            target = Target.of([limit.budget], settings.accuracy)
            if number == 0 and target.sizes["fit"] > MISFIT_SHARE * target.bound:
                closer = self._fitted(self.problem, self.relative_misfit / 2)
                if closer and closer.count > self.count:
                    return closer.solve(solver, mu, filling, observe, solved[-1].history)
            is_known = target.is_met or target.sizes["smoothing"] < NEGLIGIBLE * target.bound
            is_biased = self._bias(solved[-1].solution) > MOST_BIAS
            if len(solved) >= FEWEST_WIDTHS and is_known and not is_biased:
                obstacle = next((miss for each in solved for miss in each.misses), "")
                break
        misses = target.misses(obstacle)
        if len(solved) < FEWEST_WIDTHS or is_biased:
            misses.append(f"the limit of sharp levels rests on too few widths: {obstacle}")
        if settings.spectrum_accuracy:
            misses.append("the spectrum of sharp levels is broadened, so it meets no target")
        misses += [failure for each in solved for failure in each.solution.failures]
        shown = solved[: SHOWN + 1][-1]
        return replace(
            shown,
            limit=limit,
            narrowest=tuple(solved[-2:]),
            misses=tuple(misses),
            band_at=partial(_band, shown),
        )

    def _bias(self, solution: Solution) -> float:
        """Returns by how much the widths favour a solution's polarisation over the opposite one.

        A change of Delta multiplies a state's weight by exp(-sum_n tr G dDelta). The opposite state
        has the other sign in the traceless part of G.
        """
        problem = solution.problem
        z, weights = matsubara_sum(problem)
        green = solution.green(z)
        unit = np.eye(problem.model.flavours)
        polarised = green - np.multiply.outer(np.einsum("zff->z", green), unit / len(unit))
        change = problem.delta(z) - self.widened(0.0).delta(z)
        energy = weights @ np.einsum("zfg,zgf->z", polarised, change).real
        bias = float(-2 * energy / problem.temperature)
        log.info("the widths change the logarithm of the polarisation's odds by %.2f", bias)
        return bias

    def _limit(self, solved: Sequence[Approximation], mu: float) -> Approximation:
        """Returns the extrapolation to zero width, with its error budget.

        The extrapolation's own error follows from what the widest levels add to the polynomial.
        """
        last = solved[-1]
        shown = solved[: SHOWN + 1][-1]
        widths = np.array(WIDTHS[: len(solved)])[-MOST_WIDTHS:]
        solved = solved[-MOST_WIDTHS:]
        limit = replace(
            self._extrapolated(solved, factors_for_zero(widths), mu), contour=shown.contour
        )
        values = _snapshot(limit)
        problem = limit.solution.problem
        scales = Scales(
            values=values,
            frequencies=last.matsubara.imag,
            energy_scale=problem.energy_scale,
            repulsion=problem.model.repulsion,
        )
        change = {key: np.full(np.shape(value), np.inf) for key, value in values.items()}
        if len(solved) > 1:
            lower = _snapshot(self._extrapolated(solved[1:], factors_for_zero(widths[1:]), mu))
            change = {key: CAUTION * np.abs(values[key] - lower[key]) for key in values}
        # On the real axis there is no limit, and the error is as tall as the peaks.
        change |= {key: np.abs(shown.budget.values[key]) for key in ("spectrum", "scattering")}
        misfit = mismatch_effect(
            scales, np.interp(last.matsubara.imag, self.points.imag, self.misfit)
        )
        parts = errors_of_sum(solved, factors_for_zero(widths))
        parts |= {"smoothing": scales.enveloped(change), "fit": misfit}
        budget = Budget(parts, values, problem.energy_scale)
        if not self.meet_data:
            budget = with_data(budget, problem, scales, last.matsubara)
        return replace(limit, budget=budget)

    def _extrapolated(
        self, solved: Sequence[Approximation], factors: Array, mu: float
    ) -> Approximation:
        """Returns the sum of the solutions' Sigma, rho and mu with these factors, in the sharp
        bath.
        """
        last = solved[-1]
        found = float(factors @ [each.mu for each in solved])
        problem = self.problem.with_mu_raised(found - mu)
        solutions = [each.solution for each in solved]
        sharp = self.widened(0.0).with_mu_raised(found - mu)
        density = np.tensordot(factors, [each.density for each in solutions], 1)
        own: dict[str, Any] = {
            field.name: getattr(last.solution, field.name) for field in fields(Solution)
        } | {
            "impurity": replace(last.solution.impurity, problem=problem, with_mixing=None),
            "steady": replace(last.solution.steady, density=density),
        }
        return replace(
            last,
            solution=SumOfSolutions(**own, terms=tuple(zip(factors, solutions, strict=True))),
            dyson=partial(green_by_dyson, sharp),
            hybridization=lambda z, _: sharp.delta(z),
            mu=found,
        )


def _with_modes_for_cold(earlier: Approximation) -> Approximation:
    """Returns the result with the tolerance for dropped modes at most T / (COLD energy scale)."""
    problem = earlier.solution.problem
    modes = min(earlier.resolution.modes, problem.temperature / (COLD * problem.energy_scale))
    return replace(earlier, resolution=replace(earlier.resolution, modes=modes))


def _settings_of_width(settings: Settings, number: int) -> Settings:
    """Returns the settings for WIDTHS[number], with its share of the accuracy; "auto" selects."""
    selects = settings.truncation == "auto" and compiled.is_built()
    return replace(
        settings,
        accuracy=(SOLVE_SHARE if number else FIRST_SHARE) * settings.accuracy,
        spectrum_accuracy=None,
        truncation="effect" if selects else settings.truncation,
    )


def _snapshot(each: Approximation) -> Snapshot:
    """Returns the averages and functions of a solution in which its error is measured."""
    return snapshot(each.solution, each.dyson, each.matsubara, each.contour)


def _band(shown: Approximation, z: Points) -> ErrorBand:
    """Returns a solution's error band, with |A| as the part of the smoothing.

    The true A is a sum of sharp lines, so no widened one is accurate.
    """
    spectrum = spectrum_of(shown.on_real_axis(z.real)[:, 0])
    return shown.band_at(z) | {"smoothing": envelope(np.abs(spectrum))}
