"""The balanced basis, in which each mode's weight says how much of the bath it carries.

For the rates R, the coupling c and the drive B = [empty, filled], the two Gramians solve

    R P + P R† = B B†,   R† Q + Q R = c† c.

In the balanced basis P = Q = diag(weights). After Moore, IEEE Trans. Autom. Control 26, 17 (1981).

R is dense there. A banded form would be cheaper, but would lose the order of the weights.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.linalg import solve_continuous_lyapunov, solve_sylvester

from heom_mpi._types import Array, RealArray
from heom_mpi.physics.bath.modes import Modes

RESOLVED = 1e-9  # Gramians in double precision cannot resolve weights below this share
FAR_AMPLITUDE = 0.6  # its square is the weight of the bath far from the Fermi level


@dataclass(frozen=True, eq=False)
class Balanced:
    """A bath whose ``modes`` have the Gramians P = Q = diag(weights), in descending order.

    ``shares`` has each lead's part of the bath's strength, and sums to 1.
    """

    modes: Modes
    weights: RealArray
    shares: RealArray

    def needed(self, tolerance: float) -> int:
        """Returns how many modes give every lead to within this share of its own weight.

        A lead with the share s enters the weights with sqrt(s).
        """
        weakest = np.sqrt(self.shares.min() / self.shares.max())
        return int(np.count_nonzero(self.weights >= tolerance * weakest * self.weights[0]))


def balance(
    modes: Modes, focus: float | None, mu: float = 0.0, particle_hole: bool = False
) -> Balanced:
    """Returns the bath in its balanced basis, by the square-root method.

    With a ``focus``, the Gramians favour the frequencies with |w - mu| < focus.

    A particle-hole symmetric bath comes out with real ``rates`` and ``coupling`` and with
    ``filled = empty*``, so that the symmetry only permutes the hierarchy's unknowns.

    The leads, all of one group, are balanced together and share their modes. Each coupling c is an
    output of its own, c / sqrt(s) for its share s, so that its current is kept. A lead that is cut
    into parts then has the modes and weights of the whole.
    """
    rates = modes.rates
    couplings = modes.lead_couplings
    drive = np.hstack([modes.empty, modes.filled])
    if particle_hole:
        rates, couplings, drive = _real_system(modes)
    centered = rates - 1j * mu * np.eye(len(rates)) if mu else rates
    reachable = _gramian_root(centered, drive, focus)
    strengths = np.linalg.norm(couplings @ reachable, axis=(1, 2))
    shares = strengths / strengths.sum()
    outputs = np.vstack(couplings / np.sqrt(shares)[:, None, None])
    visible = _gramian_root(centered.conj().T, outputs.conj().T, focus)
    left, weights, right = np.linalg.svd(visible.conj().T @ reachable)
    count = np.count_nonzero(weights > RESOLVED * weights[0])
    weights = weights[:count]
    expand = reachable @ right[:count].conj().T / np.sqrt(weights)
    project = (visible @ left[:, :count] / np.sqrt(weights)).conj().T
    empty, filled = np.hsplit(project @ drive, 2)
    if particle_hole:
        real, imaginary = empty, filled  # the real system has these two drives instead
        empty = (real + 1j * imaginary) / 2**0.5
        filled = (real - 1j * imaginary) / 2**0.5
    by_lead = couplings @ expand
    balanced = Modes(
        rates=project @ rates @ expand,
        coupling=by_lead.sum(axis=0),
        empty=empty,
        filled=filled,
        by_lead=by_lead,
        by_group=np.full(count, modes.groups[0]),
    )
    return Balanced(balanced, weights, shares)


def aligned(modes: Modes, earlier: Modes) -> Modes:
    """Returns the modes with each one's free phase set as in an earlier basis.

    Solutions in the earlier basis then stay useful as starting guesses.
    """
    count = min(len(modes), len(earlier))
    overlap = np.ones(len(modes), dtype=modes.coupling.dtype)
    total = (modes.coupling[:, :count].conj() * earlier.coupling[:, :count]).sum(axis=0)
    for new, old in ((modes.empty, earlier.empty), (modes.filled, earlier.filled)):
        total = total + (new[:count] * old[:count].conj()).sum(axis=1)
    overlap[:count] = total if np.iscomplexobj(overlap) else total.real
    phase = np.where(overlap == 0, 1, overlap)
    phase = phase / np.abs(phase)
    return modes.in_basis(np.diag(phase))


def reordered(modes: Modes, earlier: Modes) -> Modes:
    """Returns the modes, each in the place of the earlier one that it is most like.

    The order by weight does not do that, since weights can cross when the bath changes.
    """
    overlaps = _overlaps(modes, earlier)
    order = scipy.optimize.linear_sum_assignment(np.abs(overlaps.T), maximize=True)[1]
    order = np.append(order, np.setdiff1d(np.arange(len(modes)), order))
    return modes.in_basis(np.eye(len(modes))[:, order])


def rotated(modes: Modes, earlier: Modes) -> Modes:
    """Returns the same bath in the orthonormal basis that is nearest to an earlier one.

    Modes of nearly equal weight mix freely when the bath changes a little. This undoes that,
    within each group of leads.
    """
    overlaps = _overlaps(modes, earlier)
    basis = np.zeros((len(modes), len(modes)), dtype=overlaps.dtype)
    unmatched = []
    for group in np.unique(modes.groups):
        rows = np.flatnonzero(modes.groups == group)
        places = np.flatnonzero(earlier.groups[: len(modes)] == group)[: len(rows)]
        left, _, right = np.linalg.svd(overlaps[np.ix_(rows, places)])
        basis[np.ix_(rows, places)] = left[:, : len(places)] @ right
        unmatched.append(np.eye(len(modes))[:, rows] @ left[:, len(places) :])
    basis[:, ~basis.any(axis=0)] = np.hstack(unmatched)
    return modes.in_basis(basis)


def transfer(modes: Modes, earlier: Modes) -> Array:
    """Returns the isometry from an earlier bath's modes to these, as (mode, earlier mode)."""
    left, _, right = np.linalg.svd(_overlaps(modes, earlier), full_matrices=False)
    return np.pad(left @ right, ((0, 0), (0, len(earlier) - len(right))))


def _overlaps(modes: Modes, earlier: Modes) -> Array:
    """Returns the sum of the two cross Gramians within groups, indexed (mode, earlier mode)."""
    earlier = earlier.leading(len(modes))
    drives = [np.hstack([each.empty, each.filled]) for each in (modes, earlier)]
    new = modes.rates + 0j
    old = earlier.rates + 0j
    total = solve_sylvester(new, old.conj().T, drives[0] @ drives[1].conj().T)
    total += solve_sylvester(new.conj().T, old, modes.coupling.conj().T @ earlier.coupling)
    total *= modes.groups[:, None] == earlier.groups
    return total if np.iscomplexobj(modes.rates) else total.real


def _real_system(modes: Modes) -> tuple[Array, Array, Array]:
    """Returns the real rates, couplings and drive of a system for sqrt(2) [Re C-, Im C-].

    Under particle-hole symmetry it has the same weights as [C-, C+*] = [C-, C-*].
    """
    rates = modes.rates
    couplings = modes.lead_couplings
    drive = np.hstack([modes.empty + modes.filled, -1j * (modes.empty - modes.filled)]) / 2**0.5
    return (
        np.block([[rates.real, -rates.imag], [rates.imag, rates.real]]),
        np.concatenate([couplings.real, -couplings.imag], axis=-1),
        np.vstack([drive.real, drive.imag]),
    )


def _gramian_root(rates: Array, drive: Array, focus: float | None) -> Array:
    """Returns a matrix L with L L† = P, where R P + P R† = (W B)(W B)†.

    The filter is W = a + (1 - a) focus / (R + focus) with a = ``FAR_AMPLITUDE``, or 1 without a
    focus.

    Electrons near the Fermi level scatter many times, and those far from it only a few, so W lowers
    the weight of fast modes. Any such P keeps R + R† positive: every set of modes decays.
    """
    weighted = drive
    if focus is not None:
        near = focus * np.linalg.solve(rates + focus * np.eye(len(rates)), drive)
        weighted = FAR_AMPLITUDE * drive + (1 - FAR_AMPLITUDE) * near
    gramian = solve_continuous_lyapunov(rates, weighted @ weighted.conj().T)
    values, vectors = np.linalg.eigh((gramian + gramian.conj().T) / 2)
    return vectors * np.sqrt(np.clip(values, 0, None))
