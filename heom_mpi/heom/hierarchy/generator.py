"""The generator Lambda of the hierarchy, d(rho)/dt = -Lambda rho, as a sparse matrix.

With m_k removing index k from an auxiliary density operator (ADO), each species adds

    sum_kl R_kl m_k† m_l  +  i sum_k c_k (a†_L + a†_R) m_k  +  i sum_k m_k† (B0_k a_L - B1_k a_R)

to i[H, .]. Here a_L and a_R multiply an ADO from the left and the right; see ``superoperators.py``.
A *species* is the modes of one block of flavours, for one direction of hopping. The formula is for
the annihilation type; the creation type has a and a† exchanged, and the conjugated bath.

Off the diagonal every entry is plus or minus one parameter, so it is stored as a code: twice the
parameter's number, plus 1 for a minus. New parameters only refill a table.

A *reference* X for each block writes rho = exp(sum X_kl m_k† m'_l†) rho', where m belongs to the
annihilation type and m' to the creation type. That is exact for any X, and leaves tiers 0 and 1 as
they are. The generator of rho' has the further term sum_kl (R X + X R†)_kl m_k† m'_l†. B0 and -B1
each lose X c*, and their conjugates each gain c X.

After Jin, Zheng and Yan, J. Chem. Phys. 128, 234703 (2008).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.unknowns import Keys
from heom_mpi.physics.bath.modes import Modes


@dataclass(frozen=True, eq=False)
class Parameters:
    """All numbers that enter the generator, indexed by the hierarchy's indices."""

    hamiltonian: Operator
    rates: Array  # (index, mode of the same species)
    rates_back: Array  # the same entries of the transposed rates
    couplings: Array  # (term: c, B0, -B1; index; flavour within the block)
    decay: Array  # each index's own rate
    pairing: Array  # (index of annihilation type, mode of creation type); empty without a reference

    @classmethod
    def of(
        cls,
        hamiltonian: Operator,
        baths: Sequence[Modes],
        rule: IndexRule,
        reference: Sequence[Array] = (),
    ) -> "Parameters":
        """Returns the parameters for one bath in each block, and perhaps a reference X for each."""
        species, mode, _ = rule.indices
        rates = np.zeros((2, len(mode), max(map(len, rule.costs), default=0)), dtype=complex)
        widest = max(map(len, rule.blocks), default=0)
        couplings = np.zeros((3, len(mode), widest), dtype=complex)
        by_species = [each for modes in baths for each in (modes, modes.conjugated())]
        for number, bath in enumerate(by_species):
            chosen = np.flatnonzero(species == number)
            rates[0, chosen, : len(bath)] = bath.rates[mode[chosen]]
            rates[1, chosen, : len(bath)] = bath.rates.T[mode[chosen]]
            terms = np.array([bath.coupling.T, bath.empty, -bath.filled])
            couplings[:, chosen, : len(bath.coupling)] = terms[:, mode[chosen]]
        pairing = np.zeros(rates.shape[1:] if reference else 0, dtype=complex)
        for block, (bath, pairs) in enumerate(zip(baths, reference, strict=False)):
            f = np.flatnonzero(species == 2 * block)
            g = np.flatnonzero(species == 2 * block + 1)
            pairing[f, : len(bath)] = (bath.rates @ pairs + pairs @ bath.rates.conj().T)[mode[f]]
            couplings[1:, f, : len(bath.coupling)] -= (pairs @ bath.coupling.conj().T)[mode[f]]
            couplings[1:, g, : len(bath.coupling)] += (bath.coupling @ pairs).T[mode[g]]
        return cls(
            pairing=pairing,
            hamiltonian=hamiltonian,
            rates=rates[0],
            rates_back=rates[1],
            couplings=couplings,
            decay=rates[0, np.arange(len(mode)), mode],
        )

    @cached_property
    def table(self) -> Array:
        """Returns the entries of Lambda and of its transpose, indexed (code, which of the two)."""
        hamiltonian = self.hamiltonian
        c, left, right = self.couplings
        # R changes its sign with the parity of what it acts on, and so on the way back.
        forward = (1j * hamiltonian, self.rates, 1j * np.array([c, c, left, right]))
        backward = (1j * hamiltonian.T, self.rates_back, 1j * np.array([left, -right, c, -c]))
        # The pairing goes one way only, so a zero stands where the transpose has it.
        ways = (
            (*forward, self.pairing, 0 * self.pairing),
            (*backward, 0 * self.pairing, self.pairing),
        )
        both = np.array([np.concatenate([p.ravel() for p in way]) for way in ways]).T
        both[: hamiltonian.size : len(hamiltonian) + 1] = 0  # ``diagonal`` has the energies
        return np.stack([both, -both], axis=1).reshape(-1, 2)

    @property
    def present(self) -> Array:
        """Returns whether each parameter needs entries: if nonzero, or a coupling or pairing."""
        present = np.asarray(self.table[::2].any(axis=1))
        present[self.hamiltonian.size + self.rates.size :] = True
        return present

    def diagonal(self, keys: Keys) -> Array:
        """Returns Lambda_jj = i (H_mm - H_nn) + sum_k R_kk for each key j.

        The key is the element |m><n| of the ADO with the indices k.
        """
        energies = self.hamiltonian.diagonal()
        decay = np.append(0, self.decay)  # by slot, of which 0 is empty
        total = 1j * (energies[:, None] - energies).ravel()[keys[:, -1]]
        for slot in keys.T[:-1]:
            if not slot.any():
                break
            total += decay[slot]
        return total
