"""The error band of A(w), with one part for each source of error."""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import maximum_filter1d

from heom_mpi._integrals import trapezoid
from heom_mpi._types import Array, Matrices, Points, RealGrid
from heom_mpi.accuracy.budget import OCCUPATIONS, SOURCES, Budget, combined
from heom_mpi.accuracy.snapshots import OfSelfEnergy, spectrum_of
from heom_mpi.accuracy.sources import fitted_delta, largest
from heom_mpi.heom.impurity.unmixed import left_out
from heom_mpi.heom.solve.solution import Solution

ErrorBand = dict[str, Array]  # by source, each indexed (frequency, flavour)

NEIGHBOURS = 15  # a difference crosses zero where the error need not, so each part is an envelope
RESPONSE_HEIGHT = 0.1  # over |w|, to measure a response; any lower, and a pole would rule it
# Multiplies the differences among a few smooth baths, which cannot span all that the data allow.
DATA_FACTOR = 1.5
LARGEST_RESPONSE = 4.0  # of Sigma to Delta; in a Hubbard band it is about 3


def error_band(
    solution: Solution,
    dyson: OfSelfEnergy,
    budget: Budget,
    z: Points,
    truncation: Array,
    wanted: Array,
    known: Mapping[str, Array],
    gain: float = 1.0,
    others: Array | None = None,
) -> ErrorBand:
    """Returns each source's error of A, at the points z just above the real axis.

    An error of the solved bath changes Sigma by about dDelta |Im Sigma| / Im(z - Delta), and
    ``dyson`` turns that into a change of A. The part "krylov" is the change of A since some steps
    earlier. Every source but the truncation also adds 2 dn |A|, for its error dn of the
    occupations. Weak mixing that was left out counts as an error of the solved bath.

    - ``truncation`` is that source's part, which the caller has from the rungs.
    - ``wanted`` is the Delta that should have been solved.
    - ``known`` has the errors of Delta that further sources explain. The smoothing gets the rest.
    - ``gain`` is the factor by which a DMFT loop magnifies an error of Delta.
    - ``others`` are the differences of further Deltas that fit the bath's data as well.
    """
    sigma = solution.resolved_self_energy(z)
    spectrum = spectrum_of(dyson(z, sigma))
    fitted = fitted_delta(solution, z)
    misfit = max((fit.error for lead in solution.environment.leads for fit in lead.fits), default=0)
    of_delta = {"modes": largest(solution.delta(z) - fitted)}
    impurity = solution.impurity
    if impurity.with_mixing:
        of_delta["mixing"] = largest(left_out(impurity.whole, impurity.problem, z))
        wanted = wanted - (impurity.whole.delta(z) - impurity.problem.delta(z))
    unexplained = largest(fitted - wanted)
    for name, size in {"fit": 2 * misfit, **known}.items():
        of_delta[name] = np.minimum(unexplained, size)
        unexplained = unexplained - of_delta[name]
    of_delta["smoothing"] = unexplained
    if others is not None:
        of_delta["data"] = np.abs(others).max(axis=(0, 2, 3))
    if solution.has_level_in_bath:  # at its pole, Sigma feels only the change of 1 / Delta
        heights = largest(wanted) * largest(fitted) / solution.problem.hopping**2
        of_delta = {name: error / np.maximum(1, heights) for name, error in of_delta.items()}

    scattering, escape = _rates(solution, z.real)
    response = gain * np.minimum(scattering / escape, LARGEST_RESPONSE)
    unit = np.eye(sigma.shape[-1])
    earlier = solution.resolved_self_energy(z, earlier=True)
    parts = {"truncation": truncation, "krylov": np.abs(spectrum_of(dyson(z, earlier)) - spectrum)}
    # Scattering carries an error at one frequency to all others, but hardly into a gap.
    weights = np.abs(spectrum).max(axis=1)
    arriving = np.minimum(1, escape / trapezoid(weights * escape, z.real))
    felt = {
        name: error + arriving * trapezoid(weights * error, z.real)
        for name, error in of_delta.items()
    }
    total = np.sqrt(sum(error**2 for error in felt.values())) + 1e-300
    change = (response * total)[:, None, None] * unit
    # The real change is odd in w, so that the band keeps a spectrum's particle-hole symmetry.
    outwards = np.sign(z.real - solution.problem.fermi_level)[:, None, None]
    by_real_part = spectrum_of(dyson(z, sigma + outwards * change)) - spectrum
    by_imaginary_part = spectrum_of(dyson(z, sigma + -1j * change)) - spectrum
    moved = np.hypot(by_real_part, by_imaginary_part)
    parts |= {name: moved * (error / total)[:, None] for name, error in felt.items()}
    if others is not None:
        spectra = np.array([spectrum_of(dyson(z, sigma + other)) for other in others])
        parts["data"] = np.hypot(
            parts["data"], DATA_FACTOR * np.abs(spectra - spectrum).max(axis=0)
        )
    # An error of the populations moves weight between the peaks.
    for name, errors in budget.without(["truncation"]).parts.items():
        weight = 2 * max(errors[key].max() for key in OCCUPATIONS)
        parts[name] = parts.get(name, 0) + weight * np.abs(spectrum)
    return {name: envelope(part) for name, part in parts.items()}


def bath_shift(solution: Solution, z: Points, sigma: Matrices, wanted: Matrices) -> Matrices:
    """Returns about how far Sigma's diagonal would move if the ``wanted`` Delta were solved."""
    slope = sigma_by_delta(sigma, *(rate[:, None, None] for rate in _rates(solution, z.real)))
    return slope * (wanted - solution.delta(z)) * np.eye(sigma.shape[-1])


def sigma_by_delta(sigma: Array, scattering: Array, escape: Array) -> Array:
    """Returns dSigma / dDelta of an alloy of frozen moments, at the frequencies along axis 0.

    Its size is the ratio of the rates -Im Sigma and Im(z - Delta), and its phase that of (Sigma -
    Sigma_Hartree)^2. The last frequency must lie far out.
    """
    size = np.minimum(scattering / escape, LARGEST_RESPONSE)
    return size * np.exp(2j * np.angle(sigma - sigma[-1].real))


def envelope(part: Array) -> Array:
    """Returns the running maximum over ``NEIGHBOURS`` frequencies, along axis 0."""
    return maximum_filter1d(part, NEIGHBOURS, axis=0)


def interpolated(x: Array, nodes: Array, values: Array) -> Array:
    """Returns errors at x, interpolated along axis 0. If any is unknown, all are infinite."""
    if not np.isfinite(values).all():
        return np.full((len(x), *values.shape[1:]), np.inf)
    return np.apply_along_axis(lambda column: np.interp(x, nodes, column), 0, values)


def _rates(solution: Solution, omega: RealGrid) -> tuple[Array, Array]:
    """Returns -Im Sigma and Im(z - Delta) off the axis. Their ratio is about dSigma / dDelta."""
    problem = solution.problem
    z = omega + 1j * RESPONSE_HEIGHT * np.hypot(
        omega - problem.fermi_level, np.pi * problem.temperature
    )
    scattering, escape = (
        np.abs(spectrum_of(f(z))).max(axis=1) for f in (solution.self_energy, solution.delta)
    )
    return np.pi * scattering, np.pi * escape + z.imag


def band_sizes(band: ErrorBand, energy_scale: float) -> tuple[dict[str, float], float]:
    """Returns each source's largest part and the band's largest half-width, times the scale."""
    sizes = {name: energy_scale * float(np.max(band.get(name, 0.0))) for name in SOURCES}
    return sizes, energy_scale * float(combined(band).max())
