"""The maximum-entropy fit of Gamma to Matsubara data, and the measurement of the data's noise.

The unknowns are the *weights* Gamma dw on a real mesh. After Jarrell and Gubernatis, Phys. Rep.
269, 133 (1996).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.physics.bath.entropy import Entropy
from heom_mpi.physics.bath.matrices import hermitian_basis, spectral_part
from heom_mpi.physics.bath.matsubara_data import MatsubaraData
from heom_mpi.physics.bath.piecewise import hat_transforms

STEP = 0.03  # of the mesh, in ln |w|
REACH = 200  # of the mesh, over the data's own scale
LEAST_NOISE = 1e-5  # of the largest |Delta|; a closer fit rings, and no accuracy needs it
SPANNING_STEP = 0.1  # in ln w_n, between rows of the kernel that span the others to rounding
SEEN = 0.03  # of the noise: conditions that the whole prior moves by less are dropped

# Noise is measured in bins of frequencies. Shorter bins follow it more closely, and scatter.
FIRST_BIN = 32  # frequencies; later bins double
FEWEST_DEGREES = 8  # of freedom that the residual needs in a bin
REWEIGHTINGS = 5  # of the fit, each with the noise that the last one shows
MOST_RAISED_NOISE = 1e-2  # of the largest |Delta|: so far the fit's misses raise a measured noise

# The entropy's weight falls in steps, and the first fit is taken whose chi^2 is nearly the least.
# Going further fits the noise with spikes.
COOLING = 4.0  # the factor of one step
MOST_STEPS = 28
WORSE_FACTOR = 1.3  # chi^2 may be this many times the least,
WORSE_SUM = 4.0  # or this much above it

OUTLIER = 6.0  # data are refused if the fit misses one by this many errors,
ALLOWED_MISS = 1e-3  # plus this share of the largest |Delta|
MOST_NOISE = 0.1  # of the largest |Delta|; data that scatter by more are refused

# Some of the other baths have random waves on the logarithm of their prior.
WAVES = 6  # the number of such baths
WAVE_HEIGHT = 0.4  # the waves' standard deviation
WAVE_LENGTH = 0.3  # in ln |w|
# Entropy rounds band edges off, so further baths have flat priors with sharp edges.
EDGES = (3e-3, 2e-2)  # the shares of the first bath that lie beyond each edge
BEYOND_EDGES = 1e-3  # the share of the first prior that is added to a flat one


def scale_of(data: MatsubaraData) -> float:
    """Returns the bath's own scale: where w |Im Delta| is halfway to the weight of Gamma / pi."""
    rising = -data.omega * np.trace(data.delta, axis1=1, axis2=2).imag
    plateau = np.median(rising[len(rising) // 8 : len(rising) // 4 + 2])
    return float(data.omega[np.argmax(rising >= plateau / 2)])


class MatsubaraFitter:
    """The mesh of real ``nodes``, the prior and the ``noise`` that all blocks of the data share."""

    def __init__(self, data: MatsubaraData) -> None:
        self._data = data
        self._largest = np.abs(data.delta[:FIRST_BIN]).max()
        scale = scale_of(data)
        core = data.omega[0]
        half = np.ceil(np.arcsinh(REACH * scale / core) / STEP)
        self.nodes = core * np.sinh(STEP * np.arange(-half, half + 1))
        self._widths = np.gradient(self.nodes)
        prior = self._widths / (1 + (self.nodes / (2 * scale)) ** 2) ** 2
        self._kernel = hat_transforms(self.nodes, 1j * data.omega) / np.pi / self._widths
        self._prior = prior * self._largest / np.abs(self._kernel[0] @ prior)

    @cached_property
    def noise(self) -> Array:
        """Returns the standard error at each frequency, as given or else as measured.

        ``fit_baths`` raises a measured noise where no positive Gamma comes that close to the data.
        """
        given = self._data.noise
        least = LEAST_NOISE * self._largest
        if given is not None:
            return np.maximum(given, least)
        noise = np.full(len(self._data.omega), least)
        for _ in range(3):
            noise = np.maximum(noise * self._scatter(noise), least)
        if noise[0] > MOST_NOISE * self._largest:
            raise InputError(
                f"no positive Gamma fits these data: they scatter by {noise[0]:.1e} around any "
                f"smooth function, at a size of {self._largest:.1e}"
            )
        return noise

    @cached_property
    def _row_space(self) -> Array:
        """Returns sqrt(prior) V, where the orthonormal columns V span the rows of K sqrt(prior).

        The kernel K is smooth in ln w_n, so a few of its rows span all. That shortens its SVD.
        """
        omega = self._data.omega
        steps = np.floor(np.log(omega / omega[0]) / SPANNING_STEP)
        chosen = np.append(np.flatnonzero(np.diff(steps)), len(omega) - 1)
        root = np.sqrt(self._prior)
        rows = self._kernel[chosen] * root
        return root[:, None] * np.linalg.qr(np.vstack([rows.real, rows.imag]).T)[0]

    def _conditions(self, noise: Array) -> tuple[Array, Array]:
        """Returns orthonormal combinations of the data over their noise, and their kernels.

        The first is indexed (datum, condition), and the second (condition, node).
        """
        rows = np.vstack([self._kernel.real, -self._kernel.imag]) / np.tile(noise, 2)[:, None]
        left, singular, _ = np.linalg.svd(rows @ self._row_space, full_matrices=False)
        left = left[:, singular * np.sqrt(self._prior.sum()) > SEEN]
        return left, left.T @ rows

    def _scatter(self, noise: Array) -> Array:
        """Returns the data's scatter around the nearest smooth function, over this noise."""
        left, _ = self._conditions(noise * LEAST_NOISE * self._largest / noise[0])
        values = _over_noise(self._data.delta, noise)
        missed = np.abs(values - np.tensordot(left, np.tensordot(left.T, values, 1), 1)) ** 2
        # Each frequency has two data, its Hermitian and its spectral part.
        squares = np.add(*np.split(missed, 2))
        degrees = np.add(*np.split(1 - (left**2).sum(axis=1), 2))
        scatter = np.ones(len(noise))
        first = 0
        while first < len(noise):
            last = max(FIRST_BIN, 2 * first)
            if last + FIRST_BIN // 2 >= len(noise):
                last = len(noise)
            free = np.sum(degrees[first:last])
            if free >= FEWEST_DEGREES:
                scatter[first:last] = np.sqrt(np.sum(squares[first:last], axis=0).max() / free)
            first = last
        return scatter

    def fit_baths(self, values: Array) -> tuple[Array, Array]:
        """Returns the Gammas that fit one block of the data, and the first one's residual.

        They are indexed (node, bath, flavour, flavour). The best estimate comes first, then those
        with ``WAVES`` on the prior and fresh noise on the data, and then those with sharp
        ``EDGES``.
        """
        size = values.shape[-1]
        least = self.noise
        for _ in range(REWEIGHTINGS):
            left, rows = self._conditions(self.noise)
            wanted = np.tensordot(left.T, _over_noise(values, self.noise), 1)
            entropy, weights, multipliers = self._smoothest(rows, wanted, self._prior)
            misses = np.abs(np.tensordot(self._kernel, weights, 1) - values).max(axis=(1, 2))
            # A smooth function can follow any noise on the first frequencies, but no positive one.
            outliers = np.where(misses <= OUTLIER * least, 0, misses)
            shown = np.maximum.accumulate(outliers[::-1])[::-1]
            used = self.noise
            noise = np.maximum(least, np.minimum(shown, self._most_noise))
            if (np.abs(np.log(noise / used)) < 1).all():
                break
            self.noise = noise
        self.noise = used
        self._require_fit(misses)
        missed = np.tensordot(left, np.tensordot(rows, weights, 1) - wanted, 1)
        residual = np.hypot(*np.split(np.abs(missed).max(axis=(1, 2)), 2)) * self.noise
        random = np.random.RandomState(0)
        basis = hermitian_basis(size)
        found = [weights]
        for _ in range(WAVES):
            waves = gaussian_filter1d(random.normal(size=len(self.nodes)), WAVE_LENGTH / STEP)
            prior = entropy.prior * np.exp(WAVE_HEIGHT * waves / waves.std())[:, None, None]
            drawn = wanted + np.tensordot(random.normal(size=(len(rows), size**2)), basis, 1)
            other = replace(entropy, prior=prior).maximised(drawn, multipliers)[0]
            if _misfit(rows, other, drawn) > 2 * (_misfit(rows, weights, wanted) + len(rows)):
                other = self._smoothest(rows, drawn, prior[:, 0, 0])[1]  # that start was too far
            found.append(other)
        found += [
            self._smoothest(rows, wanted, self._flat_prior(weights, share))[1] for share in EDGES
        ]
        return np.stack(found, axis=1) / self._widths[:, None, None, None], residual

    def _flat_prior(self, weights: Array, share: float) -> Array:
        """Returns a flat prior that ends where this share of the weights lies beyond each edge."""
        below = np.cumsum(np.trace(weights, axis1=1, axis2=2).real)
        first, last = np.searchsorted(below, below[-1] * np.array([share, 1 - share]))
        inside = np.zeros(len(below))
        inside[first : last + 1] = self._widths[first : last + 1]
        return inside * self._prior.sum() / inside.sum() + BEYOND_EDGES * self._prior

    def _smoothest(self, rows: Array, wanted: Array, masses: Array) -> tuple[Entropy, Array, Array]:
        """Returns the entropy, weights and multipliers of the first fit that is nearly the best.

        The entropy's weight against chi^2 is lowered in steps, from the prior with these
        ``masses``.
        """
        size = wanted.shape[-1]
        prior = np.multiply.outer(masses, np.eye(size))
        freedom = np.full(len(prior), 1 / np.linalg.norm(rows * np.sqrt(masses), 2) ** 2)
        fits = []
        misses = []
        multipliers = 0 * wanted
        for step in range(MOST_STEPS):
            entropy = Entropy(rows=rows, prior=prior, freedom=freedom * COOLING**step, noise=1.0)
            weights, multipliers = entropy.maximised(wanted, multipliers / COOLING)
            fits.append((entropy, weights, multipliers))
            misses.append(_misfit(rows, weights, wanted))
            if misses[-1] < 1:
                break
        enough = max(WORSE_FACTOR * min(misses), min(misses) + WORSE_SUM)
        return next(fit for fit, miss in zip(fits, misses, strict=True) if miss <= enough)

    @property
    def _most_noise(self) -> float:
        """Returns how far the fit's misses may raise the noise; a given noise is not raised."""
        if self._data.noise is not None:
            return 0.0
        return MOST_RAISED_NOISE * self._largest

    def _require_fit(self, missed: Array) -> None:
        """Refuses data that the fit has missed by more than their noise explains."""
        given = self._data.noise is not None
        excess = missed - OUTLIER * self.noise - ALLOWED_MISS * self._largest
        if not excess.max() <= 0:
            n = int(np.argmax(excess))
            raise InputError(
                f"no positive Gamma fits these data: the best misses by {missed[n]:.1e} at the "
                f"frequency {self._data.omega[n]:.4g}, where the noise "
                f"{'is' if given else 'seems to be'} {self.noise[n]:.1e}; check that they are "
                "Re Delta and Im Delta, or give their true noise"
            )


def _misfit(rows: Array, weights: Array, wanted: Array) -> float:
    """Returns chi^2 = |rows . weights - wanted|^2, per matrix element."""
    return float(np.sum(np.abs(np.tensordot(rows, weights, 1) - wanted) ** 2) / wanted[0].size)


def _over_noise(values: Array, noise: Array) -> Array:
    """Returns the Hermitian parts of values / noise, followed by the spectral parts."""
    scaled = values / noise[:, None, None]
    return np.concatenate([spectral_part(-1j * scaled), spectral_part(scaled)])
