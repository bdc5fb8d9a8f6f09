"""The fit of a hybridization with the fewest Lorentzians that meet a tolerance.

    Delta(z) = sum_l A_l / (z - z_l),   Im z_l < 0

The real axis is mapped onto the unit circle by u = (s + iw) / (s - iw). Poles of Delta become
geometric series in Gamma's Fourier coefficients, which the SVD of their Hankel matrix finds without
a starting guess. The amplitudes then follow from linear least squares.

After Roy and Kailath, IEEE Trans. Acoust. Speech Signal Process. 37, 984 (1989).
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy
from scipy.linalg import hankel

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.parallel.tasks import rank_count, scattered
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import spectral_part

SAMPLES = 4096  # of Gamma on the real axis; more resolve narrower peaks
HANKEL_ROWS = 300  # more resolve narrower peaks, and slow the SVD
DENSITIES = (1, 3)  # multiples of the samples and the rows, tried in turn
SCALE_FACTORS = (3.0, 10.0, 30.0, 1 / 3)  # tried if the usual map leaves a feature unresolved
MAX_TERMS = 48  # more would fit sharper baths, whose hierarchies are too large to solve
OVERSAMPLING = 12  # further columns of the range finder, which make the last terms accurate
OPTIMISER_STEPS = 40  # for plain Lorentzians; more seldom save a term
MATSUBARA_WEIGHT = 300  # of one Matsubara value against one real-axis sample
SHARED_FROM = 12  # terms; a fit with fewer takes hardly longer than a message to another rank


@dataclass(frozen=True, eq=False)
class FitTarget:
    """What a fit must meet: ``gamma``, and Delta's values at a few ``matsubara`` frequencies.

    ``scale`` is the s of the map onto the circle, which resolves Gamma best around |w| = s.

    Equilibrium averages depend on the Matsubara values alone, so the fit holds them much tighter
    than the tolerance.
    """

    gamma: ArrayFunction
    scale: float
    matsubara: Points
    matsubara_values: Array
    density: int = 1  # multiplies the samples and the rows of the Hankel matrix

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """Returns the frequencies w that are evenly spaced on the circle, and Gamma(w)."""
        count = (SAMPLES - 1) * self.density + 1
        omega = self.scale * np.tan(np.pi * ((np.arange(count) + 0.5) / count - 0.5))
        return omega, self.gamma(omega)

    @cached_property
    def series(self) -> Array:
        """Returns Gamma's Fourier coefficients from order 1 on, indexed (order, element)."""
        count = len(self.samples[0])
        order = np.arange(1, count // 2)
        series = np.fft.fft(self.samples[1].reshape(count, -1), axis=0)[order] / count
        return series * np.exp(-1j * np.pi * order * (1 / count - 1))[:, None]

    @property
    def unresolved(self) -> float:
        """Returns the size of Gamma's structure beyond the Hankel matrix or between the samples."""
        omega, values = self.samples
        beyond = self.series[2 * HANKEL_ROWS * self.density :]
        weights = (self.scale + omega**2 / self.scale) / len(omega)
        summed = np.tensordot(weights / (self.matsubara[:, None] - omega), values, 1)
        missed = np.abs(summed - self.matsubara_values).max(axis=(1, 2))
        overlooked = (missed / np.abs(self.matsubara_values).max(axis=(1, 2))).max()
        finer = np.abs(np.fft.ifft(beyond, axis=0, norm="forward")).max()
        return float(max(finer, overlooked * np.abs(values).max()))

    def resolving(self, tolerance: float) -> "FitTarget":
        """Returns this target, with another scale or more samples if it leaves Gamma unresolved.

        A band far from w = 0 needs that.
        """
        best = self
        for density in DENSITIES:
            if best.unresolved > tolerance:
                scales = (factor * self.scale for factor in (1.0, *SCALE_FACTORS))
                others = (replace(self, scale=scale, density=density) for scale in scales)
                best = min(others, key=lambda target: target.unresolved)
        return best


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted ``lorentzians``, and their largest ``error`` in Gamma."""

    lorentzians: Lorentzians
    error: float


@dataclass(frozen=True, eq=False)
class _TargetValues:
    """The numbers of a ``FitTarget``. Unlike its function, they can be sent to another rank."""

    samples: tuple[Array, Array]
    scale: float
    matsubara: Points
    matsubara_values: Array


def fit_lorentzians(target: FitTarget, tolerance: float, terms: range, plain: bool = False) -> Fit:
    """Returns the fit with the fewest ``terms`` that meets the tolerance, or else the best one.

    ``plain`` leaves out the skew terms, as the paper does, and then optimises the poles.
    """
    basis, singular = _hankel_basis(target)
    data = _TargetValues(target.samples, target.scale, target.matsubara, target.matsubara_values)
    # No fit of n terms beats singular value n, so the search starts where they reach the tolerance.
    count = int(np.clip(np.count_nonzero(singular > 2 * tolerance), terms[0], terms[-1]))
    fits = []
    while count < terms.stop:
        at_once = rank_count() if plain or count >= SHARED_FROM else 1
        bases = [basis[:, :each] for each in range(count, terms.stop)[:at_once]]
        for fit in scattered(partial(_fit_in_basis, data, plain), bases):
            if fit.error <= tolerance:
                return fit
            fits.append(fit)
        count += at_once
    return min(fits, key=lambda fit: fit.error)


def _fit_in_basis(data: _TargetValues, plain: bool, basis: Array) -> Fit:
    """Returns the fit with one term for each of these singular vectors of the Hankel matrix."""
    omega, values = data.samples
    # One step along a geometric series multiplies it by its root, an eigenvalue of this matrix.
    one_step = np.linalg.lstsq(basis[:-1], basis[1:], rcond=None)[0]
    roots = np.linalg.eigvals(one_step)
    # Roots outside the unit circle are reflected, so that every pole lies below the real axis.
    roots = roots * np.minimum(1, (1 - 1e-6) / np.maximum(np.abs(roots) ** 2, 1e-12))
    poles = -1j * data.scale * (1 - roots) / (1 + roots)
    fitted = _least_squares(data, _optimised(data, poles) if plain else poles, plain)[0]
    return Fit(fitted, float(np.abs(fitted.gamma(omega) - values).max()))


def _hankel_basis(target: FitTarget) -> tuple[Array, Array]:
    """Returns the leading left singular vectors and values of the stacked Hankel matrices."""
    rows = HANKEL_ROWS * target.density
    series = target.series[: 2 * rows - 1]
    if np.abs(series.imag).max() <= 1e-12 * np.abs(series).max():
        series = series.real  # an even Gamma: poles come in exact pairs z and -z*
    stacked = np.hstack([hankel(c[:rows], c[rows - 1 :]) for c in series.T])
    # Two passes of a range finder cost a tenth of the full SVD. Its start is fixed, not random.
    sketch = np.cos(
        np.outer(np.arange(stacked.shape[1]) ** 1.5, 1 + np.arange(MAX_TERMS + OVERSAMPLING))
    )
    frame = np.linalg.qr(stacked @ sketch)[0]
    frame = np.linalg.qr(stacked @ np.linalg.qr(stacked.conj().T @ frame)[0])[0]
    basis, singular, _ = np.linalg.svd(frame.conj().T @ stacked, full_matrices=False)
    return frame @ basis, singular


def _least_squares(target: _TargetValues, poles: Array, plain: bool) -> tuple[Lorentzians, Array]:
    """Returns the Lorentzians with the best amplitudes A_l = S_l + i T_l, and their misfit.

    With k_l = 1 / (z - z_l), Gamma = -sum Im(k_l) S_l + Re(k_l) T_l, and the Hermitian part of
    Delta is sum Re(k_l) S_l - Im(k_l) T_l. Both are real-linear, so all matrix elements share one
    solve.
    """
    stride = 13 if plain else 5  # both divide SAMPLES - 1, which keeps the samples symmetric
    omega, values = (part[::stride] for part in target.samples)
    weighted = MATSUBARA_WEIGHT * target.matsubara_values
    on_axis = -poles.imag / (omega[:, None] - poles)
    off_axis = -MATSUBARA_WEIGHT * poles.imag / (target.matsubara[:, None] - poles)
    kernel = np.vstack([1j * on_axis, 1j * off_axis, off_axis])
    design = kernel.real if plain else np.hstack([kernel.real, -kernel.imag])
    wanted = np.concatenate([values, spectral_part(weighted), spectral_part(-1j * weighted)])
    flat = np.ascontiguousarray(wanted.reshape(len(design), -1), dtype=complex).view(float)
    solution = np.ascontiguousarray(
        np.linalg.lstsq(design, flat, rcond=1e-9 if plain else 1e-12)[0]
    )
    parts = solution.view(complex).reshape(-1, len(poles), *values.shape[1:])
    heights = parts[0] if plain else parts[0] + 1j * parts[1]
    misfit = (design @ solution - flat).ravel() / np.abs(values).max()
    return Lorentzians(poles, -poles.imag[:, None, None] * heights), misfit


def _optimised(target: _TargetValues, poles: Array) -> Array:
    """Returns the poles, moved so as to minimise the misfit of plain Lorentzians."""

    def poles_of(shape: Array) -> Array:
        center, log_width = shape.reshape(2, -1)
        return target.scale * (center - 1j * np.exp(np.clip(log_width, -12, 12)))

    start = np.concatenate([poles.real / target.scale, np.log(-poles.imag / target.scale)])
    found = scipy.optimize.least_squares(
        lambda x: _least_squares(target, poles_of(x), True)[1], start, max_nfev=OPTIMISER_STEPS
    )
    return poles_of(found.x)
