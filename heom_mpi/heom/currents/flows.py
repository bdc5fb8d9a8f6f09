"""The flows of electrons and of heat from a lead, as tiers 0 and 1 of the hierarchy give them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.heom.currents.leads import common_filling, leads_of, real_frequencies
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.modes import Modes, thermal_modes
from heom_mpi.physics.bath.pade import PadeFermi


@dataclass(frozen=True, eq=False)
class Flow:
    """The average 2 Im sum_fk couplings[f, k] tr(a_f† rho_k) + tr(local rho), over the indices k.

    Only indices of the annihilation type have ``couplings``.
    """

    couplings: Array
    local: Operator

    @classmethod
    def of(
        cls, solution: Solution, baths: Sequence[Modes], reservoir: int, is_heat: bool = False
    ) -> "Flow":
        """Returns the current or the heat current from one reservoir, for each block's modes.

        The current has the lead's coupling c. Heat has a further w - mu, and

            (w - mu) c (w + iR)^-1 B = c (-iR - mu) (w + iR)^-1 B + c B.

        The constant c B adds a flat Gamma, whose current is that of the golden rule.
        """
        a = solution.problem.model.annihilators
        mu = solution.problem.reservoirs[reservoir].mu
        species, mode, _ = solution.equations.hierarchy.rule.indices
        couplings = np.zeros((len(a), len(mode)), dtype=complex)
        local = np.zeros(a.shape[1:], dtype=complex)
        blocks = zip(
            solution.equations.structure.blocks, baths, solution.environment.parts, strict=True
        )
        for number, (block, modes, part) in enumerate(blocks):
            for lead, coupling in zip(part.leads, modes.lead_couplings, strict=True):
                if lead.reservoir != reservoir:
                    continue
                if is_heat:
                    own = a[list(block)]
                    entering = spectral_part(coupling @ modes.filled)
                    leaving = spectral_part(coupling @ modes.empty)
                    local += 2 * np.einsum("gf,fij,gkj->ik", entering, own, own, optimize=True)
                    local -= 2 * np.einsum("gf,gji,fjk->ik", leaving, own, own, optimize=True)
                    coupling = -1j * coupling @ modes.rates - mu * coupling
                indices = np.flatnonzero(species == 2 * number)
                couplings[np.ix_(np.array(block), indices)] = coupling[:, mode[indices]]
        return cls(couplings, local)

    def value(self, solution: Solution) -> float:
        """Returns the average in a solution's steady state."""
        steady = solution.steady
        of_tier_one = 2 * np.sum(self.couplings * steady.first_tier).imag
        return float(of_tier_one + np.trace(self.local @ steady.density).real)

    def probe(self, system: System, annihilators: Array) -> Array:
        """Returns the whole vector p for which p . state is the average.

        The conjugate of tr(a_f† rho_k) is tr(a_f rho_k') of the same mode's creation type.
        """
        species, mode, _ = system.sector.rule.indices
        partners = np.argmax((species[:, None] == species ^ 1) & (mode[:, None] == mode), axis=1)
        own = np.tensordot(-1j * self.couplings.T, annihilators, 1)
        weights = (own + own[partners].conj().swapaxes(1, 2)).reshape(len(own), -1)
        index, element = np.nonzero(weights)
        key, rows, factors = system.reading(system.sector.shallow_keys(1 + index, element))
        probe = system.probe(self.local, slice(0, len(system)))
        np.add.at(probe, rows, factors * weights[index, element][key])
        return probe


def baths_in_equilibrium(solution: Solution) -> tuple[tuple[Modes, ...], float]:
    """Returns each block's modes with all leads at their ``common_filling``, and the misfit.

    Only the couplings c change, by least squares on the real axis, so that the unknowns keep their
    meaning. The misfit is the largest error over a lead's own height.
    """
    problem = solution.problem
    mu, temperature = common_filling(problem)
    order = max(lead.pade_order for lead in solution.environment.leads)
    fermi = PadeFermi.of_order(order, temperature, mu)
    omega = real_frequencies(problem)
    leads = leads_of(solution)

    def responses(modes: Modes) -> Array:
        """Returns c (w + iR)^-1 [empty, filled], with a row for each row of c."""
        parts = (replace(modes, filled=0 * modes.filled), replace(modes, empty=0 * modes.empty))
        return np.hstack([np.hstack(list(part.delta(omega))) for part in parts])

    baths = []
    misfit = 0.0
    equations = solution.equations
    blocks = zip(
        equations.structure.blocks, equations.baths, solution.environment.parts, strict=True
    )
    for block, modes, part in blocks:
        basis = responses(replace(modes, coupling=np.eye(len(modes))))
        inverse = np.linalg.pinv(basis, rcond=np.finfo(float).eps * max(basis.shape))
        by_lead = []
        for lead in part.leads:
            band = leads[lead.reservoir].band
            amplitudes = band.amplitudes[:, np.array(block)[:, None], block]
            is_own = amplitudes.any(axis=(1, 2))
            band = replace(band, poles=band.poles[is_own], amplitudes=amplitudes[is_own])
            wanted = responses(thermal_modes(band, fermi))
            coupling = wanted @ inverse
            misfit = max(misfit, np.abs(coupling @ basis - wanted).max() / np.abs(wanted).max())
            by_lead.append(coupling)
        baths.append(replace(modes, coupling=np.sum(by_lead, axis=0), by_lead=np.array(by_lead)))
    return tuple(baths), misfit
