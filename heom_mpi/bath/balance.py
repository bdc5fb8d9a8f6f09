"""The balanced basis, in which each mode's weight says how much of the bath it carries."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from heom_mpi._types import Array
from heom_mpi.bath.modes import Modes

RESOLVED = 1e-9  # Gramians in double precision cannot resolve weights below this share


@dataclass(frozen=True, eq=False)
class Balanced:
    """Modes with R P + P R† = B B† and R† Q + Q R = c† c solved by P = Q = diag(weights)."""

    modes: Modes
    weights: Array


def balance(modes: Modes, particle_hole: bool = False) -> Balanced:
    """Balance by the square-root method.

    A particle-hole symmetric bath comes out with real ``rates`` and ``coupling`` and with
    ``filled = empty*``, so that the symmetry only permutes the hierarchy's unknowns.
    """
    rates, coupling = modes.rates, modes.coupling
    drive = np.hstack([modes.empty, modes.filled])
    if particle_hole:
        rates, coupling, drive = _real_system(modes)
    reachable = _root(solve_continuous_lyapunov(rates, drive @ drive.conj().T))
    visible = _root(solve_continuous_lyapunov(rates.conj().T, coupling.conj().T @ coupling))
    left, weights, right = np.linalg.svd(visible.conj().T @ reachable)
    count = np.count_nonzero(weights > RESOLVED * weights[0])
    weights = weights[:count]
    expand = reachable @ right[:count].conj().T / np.sqrt(weights)
    project = (visible @ left[:, :count] / np.sqrt(weights)).conj().T
    first, second = np.hsplit(project @ drive, 2)
    if particle_hole:
        first, second = (first + 1j * second) / 2**0.5, (first - 1j * second) / 2**0.5
    return Balanced(Modes(project @ rates @ expand, coupling @ expand, first, second), weights)


def aligned(modes: Modes, earlier: Modes) -> Modes:
    """Turn each mode's free phase towards an earlier basis, so that old solutions stay useful."""
    count = min(len(modes), len(earlier))
    overlap = np.ones(len(modes), dtype=modes.coupling.dtype)
    total = (modes.coupling[:, :count].conj() * earlier.coupling[:, :count]).sum(axis=0)
    for new, old in ((modes.empty, earlier.empty), (modes.filled, earlier.filled)):
        total = total + (new[:count] * old[:count].conj()).sum(axis=1)
    overlap[:count] = total if np.iscomplexobj(overlap) else total.real
    phase = np.where(overlap == 0, 1, overlap)
    phase = phase / np.abs(phase)
    inverse = phase.conj()[:, None]
    return Modes(
        inverse * modes.rates * phase,
        modes.coupling * phase,
        inverse * modes.empty,
        inverse * modes.filled,
    )


def _real_system(modes: Modes) -> tuple[Array, Array, Array]:
    """A real system for sqrt(2) [Re C-, Im C-], which has the weights of [C-, C+*] = [C-, C-*]."""
    rates, coupling = modes.rates, modes.coupling
    drive = np.hstack([modes.empty + modes.filled, -1j * (modes.empty - modes.filled)]) / 2**0.5
    return (
        np.block([[rates.real, -rates.imag], [rates.imag, rates.real]]),
        np.hstack([coupling.real, -coupling.imag]),
        np.vstack([drive.real, drive.imag]),
    )


def _root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh((gramian + gramian.conj().T) / 2)
    return vectors * np.sqrt(np.clip(values, 0, None))
