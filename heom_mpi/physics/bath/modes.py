"""The bath as one linear system, which is all that the hierarchy knows of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, schur

from heom_mpi._types import Array, IntArray, Points, RealGrid
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import adjoint, spectral_part
from heom_mpi.physics.bath.pade import PadeFermi

# A Lorentzian pole this close to a Padé pole, relative to its width, is not split into residues.
CONFLUENT = 1e-2


@dataclass(frozen=True, eq=False)
class Modes:
    """[C-(t), C+(t)*] = coupling exp(-rates t) [empty, filled] for one block of n flavours.

    C-(t) = int dw/pi Gamma (1 - f) exp(-iwt) and C+(t)* = int dw/pi Gamma f exp(-iwt).
    ``rates`` is M x M, ``coupling`` n x M, and ``empty`` and ``filled`` are M x n.
    Several leads share all of these but the coupling, which is the sum of those ``by_lead``.
    If the leads form several groups, ``by_group`` has the group of each mode. No rate joins two
    groups, and a lead couples only to the modes of its own.
    """

    rates: Array
    coupling: Array
    empty: Array
    filled: Array
    by_lead: Array | None = None
    by_group: IntArray | None = None

    def __len__(self) -> int:
        """Returns the number of modes M."""
        return len(self.rates)

    @property
    def lead_couplings(self) -> Array:
        """Returns each lead's part of the coupling, indexed (lead, flavour, mode)."""
        return self.coupling[None] if self.by_lead is None else self.by_lead

    @property
    def groups(self) -> IntArray:
        """Returns for each mode the ``Reservoir.group`` to which it belongs."""
        return np.zeros(len(self), dtype=int) if self.by_group is None else self.by_group

    def shifted(self, voltages: float | Array) -> "Modes":
        """Returns the bath with its band and its mu raised, which adds i V to each mode's rate.

        ``voltages`` is one V for all modes, or one for each group.
        """
        if not np.any(voltages):
            return self
        of_modes = np.asarray(voltages)[self.groups] if np.ndim(voltages) else voltages
        return replace(self, rates=self.rates + 1j * of_modes * np.eye(len(self)))

    def of_lead(self, lead: int) -> "Modes":
        """Returns the modes that give the correlation functions of this lead alone."""
        return replace(self, coupling=self.lead_couplings[lead], by_lead=None)

    @cached_property
    def _schur_form(self) -> tuple[Array, Array]:
        """Returns the triangular T and the unitary Z with i rates = Z T Z†."""
        return schur(1j * self.rates, output="complex")

    def delta(self, z: Points) -> Array:
        """Returns Delta(z) = coupling (z + i rates)^-1 (empty + filled), indexed (z, m, n)."""
        return self._response(z, self.empty + self.filled)

    def _response(self, z: Points, drive: Array) -> Array:
        """Returns coupling (z + i rates)^-1 drive, by backward substitution in the Schur form."""
        triangle, rotation = self._schur_form
        flavours = drive.shape[1]
        solved = np.tile(rotation.conj().T @ drive, len(z))
        inverses = np.repeat(1 / (z + triangle.diagonal()[:, None]), flavours, axis=1)
        for k in reversed(range(len(self))):
            solved[k] = (solved[k] - triangle[k, k + 1 :] @ solved[k + 1 :]) * inverses[k]
        return (
            (self.coupling @ rotation @ solved)
            .reshape(len(self.coupling), len(z), flavours)
            .swapaxes(0, 1)
        )

    def gamma(self, omega: RealGrid) -> Array:
        """Returns Gamma(w) = (i/2)(Delta - Delta†), indexed (w, m, n)."""
        return spectral_part(self.delta(omega))

    def gamma_filled(self, omega: RealGrid) -> Array:
        """Returns the spectrum of the filled states, which is Gamma(w) f(w) in equilibrium."""
        return spectral_part(self._response(omega, self.filled))

    @property
    def reach(self) -> float:
        """Returns the largest |element| of the rates, which is about the fastest mode's rate."""
        return float(np.abs(self.rates).max())

    def leading(self, count: int) -> "Modes":
        """Returns the bath that keeps only the first ``count`` modes."""
        return Modes(
            rates=self.rates[:count, :count],
            coupling=self.coupling[:, :count],
            empty=self.empty[:count],
            filled=self.filled[:count],
            by_lead=self.lead_couplings[..., :count],
            by_group=self.groups[:count],
        )

    def in_basis(self, basis: Array) -> "Modes":
        """Returns the same bath in the basis of a unitary matrix's columns, which mix no groups."""
        back = basis.conj().T
        return Modes(
            rates=back @ self.rates @ basis,
            coupling=self.coupling @ basis,
            empty=back @ self.empty,
            filled=back @ self.filled,
            by_lead=self.lead_couplings @ basis,
            by_group=self.groups[np.abs(basis).argmax(axis=0)],
        )

    def conjugated(self) -> "Modes":
        """Returns the bath after particle-hole conjugation; it drives creation-type indices."""
        return Modes(
            rates=self.rates.conj(),
            coupling=self.coupling.conj(),
            empty=self.filled.conj(),
            filled=self.empty.conj(),
            by_lead=self.lead_couplings.conj(),
            by_group=self.by_group,
        )


def joined(parts: Sequence[Modes], leads: Sequence[int | list[int]]) -> Modes:
    """Returns the sum of several baths on the same flavours.

    Part k belongs to the lead ``leads[k]``, or that lists the numbers of its several leads.
    """
    owners = np.eye(np.hstack(leads).max() + 1)
    by_lead = [
        np.tensordot(owners[:, np.ravel(own)], part.lead_couplings, 1)
        for part, own in zip(parts, leads, strict=True)
    ]
    return Modes(
        rates=block_diag(*(part.rates for part in parts)),
        coupling=np.hstack([part.coupling for part in parts]),
        empty=np.vstack([part.empty for part in parts]),
        filled=np.vstack([part.filled for part in parts]),
        by_lead=np.concatenate(by_lead, axis=-1),
        by_group=np.concatenate([part.groups for part in parts]),
    )


def thermal_modes(bath: Lorentzians, fermi: PadeFermi) -> Modes:
    """Returns one mode for each flavour and each pole of Gamma(w) f(w) in the lower half-plane.

    A Lorentzian pole z_l has the weight A_l f(z_l), and a Padé pole z_p the weight
    w_p (Delta*(z_p) - Delta(z_p)), where Delta* continues Delta†. The two terms that diverge as
    z_l meets z_p sum to -A_l w_p / ((z - z_l)(z - z_p)); there they stay one entry of ``rates``.
    """
    count = len(bath.poles)
    size = bath.amplitudes.shape[-1]
    gap = bath.poles[:, None] - fermi.poles
    confluent = np.abs(gap) < CONFLUENT * fermi.rates
    split = np.where(confluent, 0, fermi.weights / np.where(confluent, 1, gap))
    from_upper_poles = fermi.weights / (bath.poles[:, None] - fermi.poles.conj())
    at_lorentzians = (0.5 - (split + from_upper_poles).sum(axis=1))[:, None, None] * bath.amplitudes
    at_pade = np.tensordot(split.T, bath.amplitudes, 1)
    at_pade += fermi.weights[:, None, None] * adjoint(bath.delta(fermi.poles.conj()))
    filled = np.concatenate([at_lorentzians, at_pade])
    empty = np.concatenate([bath.amplitudes, 0 * at_pade]) - filled
    poles = np.concatenate([bath.poles, fermi.poles])
    # A confluent pair is driven by A_l with opposite signs, so it needs a driver of its own.
    drivers = np.flatnonzero(confluent.any(axis=1))
    chained = np.diag(1j * np.concatenate([poles, bath.poles[drivers]]))
    chained[count : len(poles), len(poles) :] = 1j * (confluent * fermi.weights)[drivers].T
    weights = np.linalg.norm(empty, axis=(1, 2)) + np.linalg.norm(filled, axis=(1, 2))
    weights = np.concatenate([weights, np.linalg.norm(bath.amplitudes[drivers], axis=(1, 2))])
    scale = np.sqrt(np.where(weights > 0, weights, 1.0))
    seen = np.where(np.arange(len(chained)) < len(poles), scale, 0.0)
    filled = np.concatenate([filled, -bath.amplitudes[drivers]]) / scale[:, None, None]
    empty = np.concatenate([empty, bath.amplitudes[drivers]]) / scale[:, None, None]
    return Modes(
        rates=np.kron(chained * scale / scale[:, None], np.eye(size)),
        coupling=np.kron(seen, np.eye(size)).astype(complex),
        empty=empty.reshape(-1, size),
        filled=filled.reshape(-1, size),
    )
