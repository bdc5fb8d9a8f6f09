"""The errors of a pair's functions, and the exact relations that they must obey.

The hierarchy's own part comes from lower rungs. The run's budget knows all other sources, but only
as errors of Delta, mu, the populations and A(w). What those do to a response is found here.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from heom_mpi._integrals import running_integral, trapezoid
from heom_mpi._types import Array, RealGrid
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.budget import OCCUPATIONS, combined
from heom_mpi.accuracy.checks import allowed_violation
from heom_mpi.accuracy.error_band import NEIGHBOURS, envelope
from heom_mpi.accuracy.snapshots import spectrum_of
from heom_mpi.accuracy.sources import largest
from heom_mpi.heom.frequencies.grid import INFINITESIMAL
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.response.correlation import Correlation
from heom_mpi.heom.response.fourier import in_time
from heom_mpi.heom.steady.slow_states import BALANCED_RATE

COMPARED_TIMES = 200  # the error at any further ones is interpolated
STRAY = 0.4  # over |w|, how far a smoothed bath can move weight: twice its broadening


def disturbed_impurities(impurity: Impurity, approximation: Approximation) -> Iterator[Impurity]:
    """Yields the impurity with its bath stronger, and with its mu higher, each by its error.

    An error of Delta(i w_n) counts by G times it, which is the relative change of a weight. Its
    part that is odd in energy acts like one of mu, unless particle-hole symmetry forbids both.
    """
    z = approximation.matsubara
    budget = approximation.budget
    solution = approximation.solution
    green = largest(budget.values["G"])
    solved = solution.delta(z)
    mismatch = largest(solved - approximation.hybridization(z, budget.values["Sigma"]))
    if approximation.embedding is not None:
        # A lattice hands every error of G on to its bath: Delta = t^2 G, or nearly so.
        mismatch = mismatch + budget.energy_scale**2 * largest(budget.errors()["G"])
    if "data" in budget.parts:
        mismatch = mismatch + largest(budget.parts["data"]["G"]) / green**2
    share = (green * mismatch).max() / (green * largest(solved)).max()
    yield _with_stronger_bath(impurity, 1 + min(share, 1.0))
    if not any(symmetry.particle_hole for symmetry in impurity.structure.symmetries):
        mu_change = mismatch.max()
        if np.isfinite(approximation.compressibility):  # mu makes up for that, to keep the filling
            mu_change = budget.errors()["occupations"].sum() / approximation.compressibility
        # Only in a gap is mu less certain than T, and there no average depends on it.
        yield impurity.with_mu_raised(min(mu_change, solution.problem.temperature))


def _with_stronger_bath(impurity: Impurity, factor: float) -> Impurity:
    """Returns the impurity with Gamma times the factor, in the same modes and hierarchy."""
    parts = []
    for part in impurity.environment.parts:
        modes = part.modes
        stronger = replace(modes, empty=factor * modes.empty, filled=factor * modes.filled)
        parts.append(replace(part, modes=stronger))
    return replace(impurity, environment=replace(impurity.environment, parts=tuple(parts)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """One pair's functions on the ``rungs``, lowest first, and what else shows their errors.

    The ``disturbed`` ones compare with the lowest rung. The ``alternatives`` compare with the top
    one: the same some Krylov steps earlier, or in wider levels.
    """

    approximation: Approximation
    rungs: list[Correlation]
    disturbed: list[Correlation]
    alternatives: list[Correlation]

    def in_frequency(self, omega: RealGrid, values: Array) -> tuple[Array, dict[str, Array]]:
        """Returns the errors of the ``values`` of C(w) and chi(w), on a grid through 0.

        The second value has their parts at w = 0.
        """
        top = self.rungs[-1]
        (zero,) = np.flatnonzero(omega == 0)
        unit = 1 / self.approximation.energy_scale
        parts = self._parts(lambda each: each.in_frequency(omega), values, unit)
        faster = replace(top, height=top.height + self._error_of_rates)
        parts["rates"] = np.abs(faster.in_frequency(omega) - values)
        nearby = np.column_stack([_at_least_mean(omega, column) for column in np.abs(values).T])
        if top.has_thermal_static:  # it depends on the bath only through Delta(i w_n)
            nearby[:, 1] = np.minimum(nearby[:, 1], np.abs(values[:, 1] - values[zero, 1]))
        parts["real axis"] = self._misplaced_weight() * nearby
        if top.pair.is_odd:
            parts["fit"] = self._error_of_green(omega)[:, None] * np.array([2, 1])
        errors = envelope(combined(parts))
        if top.has_thermal_static:  # nor does it share the error of a slow rate, right beside it
            errors[zero, 1] = combined(parts)[zero, 1]
        return errors, {name: part[zero] for name, part in parts.items()}

    def in_time(self, times: RealGrid) -> Array:
        """Returns the errors of C(t) and chi(t)."""
        top = self.rungs[-1]
        # Reading a line just above the real axis damps it too.
        damping = INFINITESIMAL * top.solution.problem.model.excitation_range
        rate = self._error_of_rates + damping
        chosen = np.linspace(0, len(times) - 1, COMPARED_TIMES).astype(int)
        compared = np.union1d(0.0, times[chosen])

        def transformed(each: Correlation) -> Array:
            return in_time(each.spectra, each.omega, compared)

        values = transformed(top)
        parts = self._parts(transformed, values, 1.0)
        # What outlives 1 / rate may as well last for ever.
        certain = np.minimum(compared, 1 / rate)
        parts["rates"] = rate * certain[:, None] * np.abs(in_time(top.spectra, top.omega, certain))
        # Misplaced weight does not show before the function has moved.
        moved = np.maximum.accumulate(np.abs(values - values[0]))
        parts["real axis"] = self._misplaced_weight() * moved
        # The envelope looks back only, since a late error says nothing of an early one.
        errors = maximum_filter1d(
            combined(parts), NEIGHBOURS, axis=0, mode="nearest", origin=NEIGHBOURS // 2
        )
        return np.column_stack([np.interp(times, compared, column) for column in errors.T])

    def _parts(
        self, evaluate: Callable[[Correlation], Array], values: Array, unit: float
    ) -> dict[str, Array]:
        """Returns the errors by their sources, as differences between the solves.

        ``evaluate`` gives one solve's functions, and gave the top rung's ``values``. ``unit`` turns
        the error of a weight into one of those functions: 1 in time, and 1 / energy scale in
        frequency.
        """
        top = self.rungs[-1]
        on_rungs = [*map(evaluate, self.rungs[:-1]), values]
        truncation = replace(top.solution.truncation, strides=())
        least = unit * max(truncation.least_error(len(on_rungs)), self._error_of_weights)
        parts = {"truncation": np.maximum(truncation.error(on_rungs), least)}
        for number, each in enumerate(self.disturbed):
            parts[f"disturbance {number}"] = np.abs(evaluate(each) - on_rungs[0])
        for number, each in enumerate(self.alternatives):
            parts[f"alternative {number}"] = np.abs(evaluate(each) - values)
        parts["populations"] = np.abs(values) / max(top.variance / self._error_of_weights, 1.0)
        return parts

    @property
    def _error_of_weights(self) -> float:
        """Returns the error of a population, which is also that of <dA dB> for norms of 1."""
        errors = self.approximation.budget.errors()
        return min(1.0, max(float(errors[key].max()) for key in OCCUPATIONS))

    @property
    def _error_of_rates(self) -> float:
        """Returns a decay rate's error: the false flux that explains the populations' error."""
        coupling = self.approximation.solution.problem.coupling
        return self._error_of_weights * BALANCED_RATE * coupling

    @cached_property
    def _effect_of_fit(self) -> Array:
        """Returns how the hierarchy's own G would change in the true Delta, on the dense grid."""
        omega, values = self.approximation.dense
        solution = self.approximation.solution
        z = self.approximation.just_above(omega)
        own = solution.green(z)
        return np.linalg.inv(np.linalg.inv(own) + solution.delta(z) - values[:, 2]) - own

    def _misplaced_weight(self) -> float:
        """Returns the share of A(w) that may lie at other frequencies: int dw of its error band."""
        omega, values = self.approximation.dense
        band = combined(self.approximation.band | {"truncation": 0.0})
        missed = band + np.abs(spectrum_of(self._effect_of_fit))
        missed = np.minimum(missed, np.abs(spectrum_of(values[:, 0])))
        return float(trapezoid(missed, omega, axis=0).max())

    def _error_of_green(self, omega: RealGrid) -> Array:
        """Returns the error of the hierarchy's own G(w). An odd pair's function is such a G."""
        band = np.pi * combined(self.approximation.band).max(axis=1)
        return np.interp(omega, self.approximation.dense[0], band + largest(self._effect_of_fit))


def _at_least_mean(omega: RealGrid, sizes: Array) -> Array:
    """Returns the sizes, raised to their mean over the frequencies from which weight may stray."""
    reach = STRAY * np.abs(omega)
    below, above = np.interp([omega - reach, omega + reach], omega, running_integral(sizes, omega))
    return np.maximum(sizes, (above - below) / np.where(reach > 0, 2 * reach, np.inf))


def broken_relations(
    correlation: Correlation, omega: RealGrid, values: Array, error: float
) -> Iterator[str]:
    """Yields a sentence for each sum rule or bound that the ``values`` of C and chi break.

    Like the checks of G, each allows for a multiple of the run's ``error``, up to a limit.
    """
    pair = correlation.pair
    problem = correlation.solution.problem
    spectrum = values[:, 0] / (2 * np.pi)
    static = values[omega == 0, 1][0]
    weight = trapezoid(spectrum, omega)
    found = {"the weight of C differs from <dA dB>": abs(weight - correlation.weight)}
    if pair.is_autocorrelation:
        found["C is negative, with a total weight"] = trapezoid(
            np.maximum(-spectrum.real, 0), omega
        )
    if pair.is_hermitian and not pair.is_odd:
        found["chi(0) is not real"] = abs(static.imag) / max(abs(static), 1 / problem.energy_scale)
    if correlation.has_thermal_static:
        found["chi(0) exceeds <dA^2> / T"] = (
            problem.temperature * abs(static) - correlation.variance
        )
        if pair.is_autocorrelation:
            found["chi(0) is negative"] = -static.real * problem.energy_scale
    limit = allowed_violation(error)
    for meaning, violation in found.items():
        if not violation <= limit:
            yield f"{meaning} ({violation:.1e}, limit {limit:.1e})"
