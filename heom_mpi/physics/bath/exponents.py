"""A bath that the user gives by the exponents of its correlation functions."""

import numpy as np
import scipy

from heom_mpi._types import Array, RealGrid
from heom_mpi.errors import InputError
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.pade import PadeFermi

MOST_EXPONENTS = 200  # in each list, as in a config
ROUNDING = 1e-6  # relative: amplitudes cancel, and poles agree, to this in users' digits
SAME_TEMPERATURE = 1e-4  # relative: temperatures that differ by less are the same
ANGLES = 200  # frequencies that each exponent adds to the search for the Fermi level
# Rates that were typed with two digits give their temperature this well. One that is closer to the
# solve's is taken to be that.
TYPED_TEMPERATURE = 0.02


def modes_of(ck_plus: Array, vk_plus: Array, ck_minus: Array, vk_minus: Array) -> Modes:
    """Returns the modes of C±(t) = sum_k ck exp(-vk t), as in QuTiP's FermionicBath.

    Conjugate rates share a mode.
    """
    if len(ck_plus) != len(vk_plus) or len(ck_minus) != len(vk_minus):
        raise InputError("each list of ck needs a list of vk of the same length")
    if max(len(vk_plus), len(vk_minus)) > MOST_EXPONENTS:
        raise InputError(f"each list may have at most {MOST_EXPONENTS} exponents")
    if not (ck_plus.any() or ck_minus.any()):
        raise InputError("some ck must not be zero")
    if not (np.concatenate([vk_plus, vk_minus]).real > 0).all():
        raise InputError("every vk needs a positive real part")
    paired = len(vk_plus) == len(vk_minus) and np.allclose(
        vk_plus.conj(), vk_minus, rtol=1e-12, atol=0
    )
    rates = vk_minus
    empty = ck_minus
    filled = ck_plus.conj()
    if not paired:
        rates = np.concatenate([vk_minus, vk_plus.conj()])
        empty = np.concatenate([ck_minus, 0 * ck_plus.conj()])
        filled = np.concatenate([0 * ck_minus, ck_plus.conj()])
    scale = np.sqrt(np.abs(empty) + np.abs(filled))
    scale[scale == 0] = 1
    return Modes(
        rates=np.diag(rates),
        coupling=scale[None] + 0j,
        empty=(empty / scale)[:, None],
        filled=(filled / scale)[:, None],
    )


def _poles(modes: Modes) -> tuple[Array, Array, Array]:
    """Returns the distinct poles, their amplitudes in Delta, and whether each cancels there."""
    poles = -1j * modes.rates.diagonal()
    empty, filled = (modes.coupling[0] * part[:, 0] for part in (modes.empty, modes.filled))
    first = np.isclose(poles[:, None], poles, rtol=ROUNDING, atol=0).argmax(axis=1)
    members = np.unique(first)[:, None] == first
    amplitudes = members @ (empty + filled)
    cancels = np.abs(amplitudes) < ROUNDING * np.abs(members @ filled)
    return poles[np.unique(first)], amplitudes, cancels


def own_filling(modes: Modes) -> tuple[float, float]:
    """Returns the mu and T to which the exponents fill Gamma; 0 and infinity without a Fermi level.

    The poles of the Fermi function, at mu - i pi T and beyond, are the exponents that cancel in
    Gamma. Fitted exponents have none, and then f = 1/2 - (w - mu) / 4T decides.
    """
    poles, _, is_thermal = _poles(modes)
    if not is_thermal.any():
        mu = _half_filled(modes, poles)
        return (0.0, np.inf) if mu is None else (mu, _from_slope(modes, mu))
    lowest = poles[is_thermal][np.argmax(poles[is_thermal].imag)]
    mu = float(lowest.real)
    # Padé's poles of low order are off, but its slope is exact; Matsubara's are the other way.
    temperature = _from_slope(modes, mu)
    pade = PadeFermi.of_order(int(is_thermal.sum()), temperature)
    if abs(pade.rates.min() / -lowest.imag - 1) > SAME_TEMPERATURE:
        temperature = -lowest.imag / np.pi
    return mu, float(f"{temperature:.7g}")  # a round T comes out as it went in


def _excess(modes: Modes, omega: RealGrid) -> Array:
    """Returns Gamma (f - 1/2)."""
    return (modes.gamma_filled(omega) - modes.gamma(omega) / 2).real.ravel()


def _half_filled(modes: Modes, poles: Array) -> float | None:
    """Returns the frequency that best divides the filled states from the empty ones, if any."""
    offsets = np.tan(np.linspace(-1.5, 1.5, ANGLES))
    omega = np.unique(poles.real[:, None] - poles.imag[:, None] * offsets)
    excess = _excess(modes, omega)
    falling = np.flatnonzero((excess[:-1] > 0) & (excess[1:] <= 0))
    if not len(falling) or np.abs(excess).max() < ROUNDING * np.abs(modes.gamma(omega)).max():
        return None
    below = np.cumsum(excess * np.gradient(omega))
    best = falling[np.argmax(below[falling])]
    if below[best] < max(0, below[-1]):
        return None  # a ripple in a band that is mostly empty, or mostly filled
    rounding = 1e-12 * modes.reach
    mu = scipy.optimize.brentq(
        lambda w: _excess(modes, np.array([w]))[0], *omega[best : best + 2], xtol=rounding
    )
    return float(mu) if abs(mu) > 10 * rounding else 0.0


def _from_slope(modes: Modes, mu: float) -> float:
    """Returns T = -1 / (4 f'(mu)), or infinity if f does not fall there."""
    step = 1e-4 * modes.rates.diagonal().real.min()
    below, above = _excess(modes, mu + np.array([-step, step]))
    gamma = modes.gamma(np.array([mu])).real.item()
    return float(gamma * step / (2 * (below - above))) if below > above and gamma > 0 else np.inf


def has_filling(modes: Modes, mu: float | None, temperature: float | None) -> bool:
    """Returns whether the exponents have this mu and this temperature, as far as one is given."""
    own_mu, own_temperature = own_filling(modes)
    if mu is not None and abs(mu - own_mu) > ROUNDING * min(own_temperature, modes.reach):
        return False
    return temperature is None or abs(temperature / own_temperature - 1) <= SAME_TEMPERATURE


def unfilled(modes: Modes) -> Lorentzians:
    """Returns the Delta of the exponents alone, which any mu and temperature can fill anew."""
    poles, amplitudes, is_thermal = _poles(modes)
    return Lorentzians(poles[~is_thermal], amplitudes[~is_thermal, None, None])


def mu_and_temperature(modes: Modes, solve_temperature: float) -> tuple[float, float]:
    """Returns the Fermi level and the temperature of a reservoir with these exponents.

    Only the poles of a Fermi function settle a temperature; fitted exponents keep the solve's.
    """
    mu, temperature = own_filling(modes)
    is_thermal = _poles(modes)[2].any()
    if is_thermal and abs(temperature / solve_temperature - 1) > TYPED_TEMPERATURE:
        return mu, temperature
    return mu, solve_temperature
