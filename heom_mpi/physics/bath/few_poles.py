"""The positive Gamma with the fewest poles that keeps Delta(i w_n) within an allowed mismatch.

A hierarchy grows steeply with the number of poles, and a close fit on the real axis takes many.
Averages and G(i w_n) depend only on Delta(i w_n), for which a few are enough. Their places and
amplitudes minimise the sum of three kinds of squares:

- the mismatch of Delta(i w_n), over what is allowed;
- the negative eigenvalues of Gamma(w);
- with a small weight, the distance from a broadened Gamma, which settles all that is left open.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from heom_mpi._types import Array, ArrayFunction, Points
from heom_mpi.deadline import stop_if_late
from heom_mpi.physics.bath.fit import FitTarget, fit_lorentzians
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import eigen, hermitian_basis, spectral_part
from heom_mpi.physics.bath.smoothing import Mesh, Sampled

MOST_POLES = 8  # more are slow to find, and hardly cheaper than a fit on the real axis
LEAST_RATE = 0.5  # a larger share allows more mismatch in a gap, and needs refining more often
BROADENING = 0.5  # over |w|, of the Gamma that the fit is drawn to; less draws poles to its spikes
ATTRACTION = 0.3  # the weight of the distance from it; more follows it better, and takes more poles
NARROWEST = 0.05  # of a pole, over |w|; a narrower one could hide between the mesh's points
TAILS = 30  # times the bath's reach: so far Gamma is kept positive
NEGATIVE = 2e-3  # of |Delta| nearby: the most by which Gamma may be negative
STIFFNESS = (10.0, 100.0, 1000.0)  # the weights of a negative Gamma in turn; the last alone is slow
EVALUATIONS = 300  # for each of those; more seldom save a pole
MOST_WORK = 3e9  # evaluations x residuals x parameters^2, which is some seconds for a large matrix
FEWEST_EVALUATIONS = 10  # if that work allows fewer, no more poles are tried
SETTLED = 1e-4  # the relative gain of a step at which the optimiser ends
HOPELESS = 3.0  # times the allowed mismatch; beyond it a stiffer fit is not tried
ROUNDING = 1e-9  # of Delta: a smaller part is taken to vanish by symmetry


def allowed_mismatch(z: Points, delta: Array, tolerance: float) -> Array:
    """Returns the |dDelta(i w_n)| that would change G by about the ``tolerance``.

    That change is |G(i w_n)| max|G| |dDelta|, as in the error budget. Before a solve, 1 / |G| is
    taken as its least possible value, w_n - Im Delta. Only a level that lies at the Fermi level of
    a gap comes near that, so -Im Delta counts as at least a share of the largest |Delta|.
    """
    rates = eigen(spectral_part(delta))[0][:, 0]
    green = 1 / (z.imag + np.maximum(rates, LEAST_RATE * np.abs(delta).max()))
    return tolerance / (green * green.max())


def fewest_poles(
    delta: ArrayFunction, target: FitTarget, reach: float, tolerance: float
) -> Lorentzians | None:
    """Returns the fewest Lorentzians that can stand for ``delta``, or None if it takes too many.

    They miss the target's Matsubara values by no more than the ``allowed_mismatch`` for this
    ``tolerance`` of G.
    """
    mesh = Mesh(
        temperature=target.matsubara[0].imag / np.pi,
        reach=TAILS * reach,
        smoothing=BROADENING,
        widest=TAILS * reach,
        points_per_broadening=BROADENING / NARROWEST,
    )
    broad = Sampled(mesh, mesh.smoothed(delta)[0])
    above = delta(mesh.omega + 1j * np.hypot(mesh.omega, mesh.core))
    squares = _Squares(
        matsubara=target.matsubara,
        wanted=target.matsubara_values,
        allowed=allowed_mismatch(target.matsubara, target.matsubara_values, tolerance),
        broad=broad,
        sizes=np.abs(above).max(axis=(1, 2)),
    )
    starts = FitTarget(broad.gamma, target.scale, target.matsubara, broad.delta(target.matsubara))
    best = None
    for count in range(1, MOST_POLES + 1):
        evaluations = squares.affordable_evaluations(count)
        if evaluations < FEWEST_EVALUATIONS:
            break
        # Either guess can end in a poor minimum: fresh poles, or the last fit's and one more.
        poles = fit_lorentzians(starts, np.inf, range(count, count + 1)).lorentzians.poles
        guesses = [squares.start(poles), *([] if best is None else [squares.extended(best)])]
        tried = []
        for guess in guesses:
            excess, parameters = squares.fitted(guess, evaluations)
            if excess <= 1:
                return squares.lorentzians(parameters)
            tried.append((excess, parameters))
        _, best = min(tried, key=lambda each: each[0])
    return None


@dataclass(frozen=True, eq=False, kw_only=True)
class _Squares:
    """The least-squares problem for Delta(z) = sum_lk c_lk E_k width_l / (z - pole_l).

    The Hermitian matrices E_k span the ``wanted`` values, so the fit keeps their symmetries. Each
    pole has a row (x, s, Re c, Im c) of parameters, with

        pole = core (sinh x - i (NARROWEST + exp s) cosh x).

    ``sizes`` has |Delta| near each frequency of the ``broad`` bath's mesh, as the unit of Gamma.
    """

    matsubara: Points
    wanted: Array
    allowed: Array
    broad: Sampled
    sizes: Array

    @cached_property
    def _basis(self) -> Array:
        """Returns the orthonormal matrices E_k, indexed (k, row, column)."""
        whole = hermitian_basis(self.wanted.shape[-1])
        parts = np.einsum("kmn,znm->zk", whole, self.wanted)
        _, singular, directions = np.linalg.svd(np.vstack([parts.real, parts.imag]))
        return np.tensordot(directions[: np.sum(singular > ROUNDING * singular[0])], whole, 1)

    @cached_property
    def _points(self) -> Points:
        """Returns the Matsubara points, followed by the real frequencies."""
        return np.concatenate([self.matsubara, self.broad.mesh.omega])

    @cached_property
    def _goal(self) -> Array:
        """Returns the parts along each E_k of the wanted Delta, and then of -i Gamma."""
        values = np.concatenate([self.wanted, -1j * self.broad.values])
        return np.einsum("kmn,znm->zk", self._basis, values)

    def _unpacked(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Returns the poles, their derivatives by x and by s, and the coefficients c."""
        rows = parameters.reshape(-1, 2 + 2 * len(self._basis))
        x, s = np.clip(rows[:, :2].T, -30, 30)
        core = self.broad.mesh.core
        share = NARROWEST + np.exp(s)
        poles = core * (np.sinh(x) - 1j * share * np.cosh(x))
        slopes = core * np.array(
            [np.cosh(x) - 1j * share * np.sinh(x), -1j * np.exp(s) * np.cosh(x)]
        )
        real, imaginary = np.hsplit(rows[:, 2:], 2)
        return poles, slopes, (real + 1j * imaginary) * self.sizes.max()

    def lorentzians(self, parameters: Array) -> Lorentzians:
        """Returns the bath that these parameters describe."""
        poles, _, coefficients = self._unpacked(parameters)
        return Lorentzians(poles, np.tensordot(-poles.imag[:, None] * coefficients, self._basis, 1))

    def _excesses(self, bath: Lorentzians) -> tuple[float, float]:
        """Returns the largest mismatch and the most negative Gamma, each over what is allowed."""
        missed = np.abs(bath.delta(self.matsubara) - self.wanted).max(axis=(1, 2))
        lowest = eigen(bath.gamma(self.broad.mesh.omega))[0][:, 0]
        return float((missed / self.allowed).max()), float((-lowest / self.sizes).max() / NEGATIVE)

    def start(self, poles: Array) -> Array:
        """Returns the parameters of these poles with the best coefficients, of either sign."""
        core = self.broad.mesh.core
        shares = -poles.imag / np.hypot(poles.real, core)
        rows = np.zeros((len(poles), 2 + 2 * len(self._basis)))
        rows[:, 0] = np.arcsinh(poles.real / core)
        rows[:, 1] = np.log(np.maximum(shares - NARROWEST, NARROWEST))
        parameters = rows.ravel()
        # The poles have no effect while their coefficients vanish, so one linear step finds those.
        jacobian = self._jacobian(parameters, 0.0)
        return parameters - np.linalg.lstsq(jacobian, self._residuals(parameters, 0.0), 1e-8)[0]

    def affordable_evaluations(self, count: int) -> int:
        """Returns how many evaluations one minimisation may take, with ``count`` poles."""
        residuals = len(self._points) * (len(self._basis) + self.wanted.shape[-1])
        parameters = count * (2 + 2 * len(self._basis))
        return min(EVALUATIONS, int(MOST_WORK / residuals / parameters**2))

    def extended(self, parameters: Array) -> Array:
        """Returns the same bath with one more pole, as yet empty, on top of its tallest one."""
        rows = parameters.reshape(-1, 2 + 2 * len(self._basis))
        added = np.zeros(rows.shape[1])
        added[:2] = rows[np.abs(rows[:, 2:]).max(axis=1).argmax(), 0], np.log(BROADENING)
        return np.append(parameters, added)

    def fitted(self, parameters: Array, evaluations: int) -> tuple[float, Array]:
        """Returns the larger of a fit's ``_excesses``, and its parameters, given a guess."""
        for stiffness in STIFFNESS:
            parameters = self._minimised(parameters, stiffness, evaluations)
            mismatch, negative = self._excesses(self.lorentzians(parameters))
            if max(mismatch, negative) <= 1 or mismatch > HOPELESS:
                break
        return max(mismatch, negative), parameters

    def _minimised(self, parameters: Array, stiffness: float, evaluations: int) -> Array:
        """Returns the nearest minimum, in which a negative Gamma has the weight ``stiffness``."""
        return scipy.optimize.least_squares(
            self._residuals,
            parameters,
            self._jacobian,
            method="lm",
            x_scale="jac",
            ftol=SETTLED,
            max_nfev=evaluations,
            args=(stiffness,),
        ).x

    def _parts(self, parameters: Array) -> Array:
        """Returns Delta's parts along each E_k, indexed (point, k)."""
        poles, _, coefficients = self._unpacked(parameters)
        return -poles.imag / (self._points[:, None] - poles) @ coefficients

    def _spectrum(self, parts: Array) -> tuple[Array, Array]:
        """Returns the eigenvalues and eigenvectors of Gamma / sizes on the mesh."""
        relative = -parts[len(self.matsubara) :].imag / self.sizes[:, None]
        return eigen(np.tensordot(relative, self._basis, 1))

    def _weighted(self, parts: Array) -> Array:
        """Returns the rows of the mismatch and of the distance, for ``parts`` (point, k, ...)."""
        matsubara, real = np.split(parts, [len(self.matsubara)])
        mismatch = (matsubara.T / self.allowed).T
        distance = (real.imag.T * ATTRACTION * np.sqrt(NARROWEST) / self.sizes).T
        rows = np.concatenate([mismatch.real, mismatch.imag, distance])
        return rows.reshape(-1, *parts.shape[2:])

    def _residuals(self, parameters: Array, stiffness: float) -> Array:
        """Returns the numbers whose squares are summed."""
        parts = self._parts(parameters)
        negative = np.minimum(self._spectrum(parts)[0], 0)
        return np.append(self._weighted(parts - self._goal), stiffness * negative)

    def _jacobian(self, parameters: Array, stiffness: float) -> Array:
        """Returns the derivatives of the ``_residuals``, indexed (residual, parameter)."""
        stop_if_late()
        poles, slopes, coefficients = self._unpacked(parameters)
        inverse = 1 / (self._points[:, None] - poles)
        kernel = -poles.imag * inverse
        moved = (kernel * slopes[:, None] - slopes.imag[:, None]) * inverse
        by_place = np.einsum("pzl,lk->zklp", moved, coefficients)
        by_coefficient = np.einsum(
            "zl,kj->zklj", kernel, self.sizes.max() * np.eye(len(self._basis))
        )
        changes = np.concatenate([by_place, by_coefficient, 1j * by_coefficient], axis=-1)
        changes = changes.reshape(*changes.shape[:2], -1)
        # An eigenvalue changes by the average of dGamma in its eigenvector.
        values, vectors = self._spectrum(self._parts(parameters))
        averages = np.einsum("wme,kmn,wne->wek", vectors.conj(), self._basis, vectors).real
        averages *= (stiffness * (values < 0) / self.sizes[:, None])[:, :, None]
        negative = averages @ -changes[len(self.matsubara) :].imag
        return np.vstack([self._weighted(changes), negative.reshape(-1, len(parameters))])
