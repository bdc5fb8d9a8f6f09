"""What one impurity solve finds: the steady state, G, Sigma and the energy of the coupling."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points, RealArray
from heom_mpi.heom.frequencies.curves import Spectrum
from heom_mpi.heom.impurity.channels import Element, reflected
from heom_mpi.heom.impurity.environment import Environment, Impurity
from heom_mpi.heom.impurity.equations import Equations
from heom_mpi.heom.impurity.problem import NONSENSE, Problem
from heom_mpi.heom.solve.regular_part import regular_part
from heom_mpi.heom.steady.slow_states import SlowStates
from heom_mpi.heom.steady.stationary import SteadyState
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.physics.bath.decompose import Decomposition, FittedLead
from heom_mpi.physics.bath.matrices import spectral_part, with_eigenvalues
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.bath.through_level import ThroughLevel

# Times E_0. There eta levels off, so that a remote band, or an atom's narrow line, keeps its shape.
FAR_FROM_FERMI_LEVEL = 10.0
TAILS = 30  # times the reach; the tails of Lorentzians add to the kinetic energy this far out


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """One impurity's steady state on one hierarchy, and then its spectra.

    ``steady`` has the averages of the steady state, and ``state`` its whole vector, as a workspace
    orders it. ``slow`` has the averages that were pinned. ``spectra`` has each channel's curve by
    name, ``elements`` says which element of G each one is, and ``method`` is the last of
    ``METHODS`` that was needed; these three are empty until the frequencies are solved.
    ``failures`` has a sentence for every linear solve that missed its tolerance.
    """

    impurity: Impurity
    truncation: Truncation
    equations: Equations
    slow: SlowStates
    steady: SteadyState
    state: Array
    failures: tuple[str, ...]
    elements: list[Element] = field(default_factory=list)
    spectra: dict[str, Spectrum] = field(default_factory=dict)
    method: str = ""

    @property
    def problem(self) -> Problem:
        """Returns the model and the reservoirs as they were given, with any weak mixing."""
        return self.impurity.whole

    @property
    def environment(self) -> Environment:
        """Returns the fitted baths."""
        return self.impurity.environment

    @property
    def unknowns(self) -> float:
        """Returns the size of the sector of a†rho, before any symmetry."""
        return float(self.equations.hierarchy.size.unknowns)

    def green(self, z: Points, earlier: bool = False) -> Matrices:
        """Returns G(z) in the bath that was solved, indexed (z, flavour, flavour).

        With ``earlier``, it comes from the curves before their last steps, which shows their error.
        """
        flavours = self.problem.model.flavours
        values = np.zeros((len(z), flavours, flavours), dtype=complex)
        known: dict[tuple[str, bool], Array] = {}
        for element in self.elements:
            key = (element.channel, element.reflected)
            spectrum = self.spectra[element.channel]
            curve = spectrum.earlier if earlier else spectrum.curve
            if key not in known:
                known[key] = reflected(curve, z) if element.reflected else curve(z)
            values[:, element.row, element.column] = known[key]
        return values

    def delta(self, z: Points) -> Matrices:
        """Returns the Delta(z) that was solved: after the fit, and without the weakest modes."""
        flavours = self.problem.model.flavours
        values = np.zeros((len(z), flavours, flavours), dtype=complex)
        distinct = {modes: modes.delta(z) for modes in set(self.equations.baths)}
        for block, modes in zip(self.equations.structure.blocks, self.equations.baths, strict=True):
            values[:, np.array(block)[:, None], block] = distinct[modes]
        return values

    def self_energy(self, z: Points, green: Array | None = None) -> Matrices:
        """Returns Sigma = z - h - Delta - 1/G, with the Hartree term, for its G or a given one."""
        model = self.impurity.problem.model
        free = z[:, None, None] * np.eye(model.flavours) - model.levels - self.delta(z)
        return free - np.linalg.inv(self.green(z) if green is None else green)

    def resolved_self_energy(self, z: Points, earlier: bool = False) -> Matrices:
        """Returns the flattened Sigma near the real axis, with any positive Im Sigma reflected."""
        return causal(self.flattened_self_energy(z, earlier))

    def flattened_self_energy(
        self, z: Points, earlier: bool = False, wider: float = 1.0
    ) -> Matrices:
        """Returns Sigma near the real axis, without the lines that are too weak to be trusted.

        A truncation leaves some high states undamped, which gives A tall lines of hardly any
        weight. 2 Sigma(z + i eta) - Sigma(z + 2i eta), with eta = accuracy |w|, flattens a line
        whose weight is below the accuracy. It keeps a stronger one, which lies further than eta
        from its pole of Sigma, and changes a smooth Sigma only by eta^2 Sigma''. That is much
        at a sharp pole of Sigma; an eta that is so many times ``wider`` shows it.
        """
        problem = self.problem
        distance = np.abs(z.real - problem.fermi_level)
        far = FAR_FROM_FERMI_LEVEL * problem.coupling
        eta = wider * self.impurity.settings.accuracy * distance * far / np.hypot(distance, far)
        raised = np.concatenate([z + 1j * eta, z + 2j * eta])
        sigma = self.self_energy(raised, self.green(raised, earlier))
        once, twice = np.split(self.without_bath_poles(raised, sigma, earlier), 2)
        return 2 * once - twice

    @property
    def has_level_in_bath(self) -> bool:
        """Returns whether the bath is one ``ThroughLevel``, whose Delta may have a sharp pole."""
        return any(isinstance(shape, ThroughLevel) for _, shape in self.problem.reservoirs[0].parts)

    def without_bath_poles(self, z: Points, sigma: Matrices, earlier: bool = False) -> Matrices:
        """Returns ``sigma``, at points z near the real axis, without a pole left by Delta.

        At a sharp pole of Delta, 1/G cancels it, and the true Sigma is smooth. The least error of G
        leaves a pole there, which would fill the gap.
        """
        if not self.has_level_in_bath:
            return sigma
        radius = self.problem.temperature  # well inside the poles near -i pi T, which belong there
        sigma = sigma.copy()
        for (flavour,), modes, _ in self._per_block():
            pole = max(-1j * np.linalg.eigvals(modes.rates), key=np.imag)
            if -pole.imag < radius / 2:

                def own(z: Points, flavour: int = flavour) -> Array:
                    return self.self_energy(z, self.green(z, earlier))[:, flavour, flavour]

                values = sigma[:, flavour, flavour]
                sigma[:, flavour, flavour] = regular_part(own, pole.real, radius, z, values)
        return sigma

    @property
    def is_sane(self) -> bool:
        """Returns whether rho is roughly positive, and Sigma roughly causal at i w_0 and i w_1.

        A causal -w Im Sigma(i w) is positive, and grows with w. A false pole of the hierarchy near
        i w_0 breaks one or the other. With S_n = -Im Sigma(i w_n) and w_1 = 3 w_0, the test is that
        S_0 / E_0 and E_0 G (3 S_1 - S_0) G† have no eigenvalue below -NONSENSE. G(i w_0) enters
        since a small error of an insulator's G is a large one of its Sigma.
        """
        problem = self.problem
        z = problem.lowest_matsubara + np.array([0, 2j * np.pi * problem.temperature])
        first, second = spectral_part(self.self_energy(z))
        green = self.green(z[:1])[0]
        growth = green @ (3 * second - first) @ green.conj().T
        acausal = -np.linalg.eigvalsh([first / problem.coupling, growth * problem.coupling]).min()
        negative = -np.minimum(np.linalg.eigvalsh(self.density), 0).sum()
        return bool(max(acausal, negative) < NONSENSE)

    @cached_property
    def density(self) -> Array:
        """Returns the impurity's density matrix.

        Without interaction two tiers fix only the one-body averages, so Wick's theorem gives the
        others, unless the user has fixed ``solver.level``.
        """
        model = self.problem.model
        if model.is_quadratic and self.truncation.is_repaired:
            return model.gaussian_state(self.steady.density)
        return self.steady.density

    @property
    def occupations(self) -> Array:
        """Returns <a_f† a_f> of each flavour."""
        return self.problem.model.one_body_density(self.steady.density).diagonal().real

    @cached_property
    def kinetic_energy(self) -> float:
        """Returns T sum_n tr(Delta G), which is half the energy of the coupling to the baths.

        The hierarchy gives that sum over the Padé poles, for the bath that was solved. Both miss
        the far part of a wide band, whose share grows like the logarithm of its width. So the
        difference to the exact sum is added for each lead, unless the user has fixed the poles.
        """
        energy = float(self.exchange.real.sum())
        if self.impurity.settings.pade_order is not None:
            return energy
        exact_terms = cache(self._exact_terms)
        for block, modes, part in self._per_block():
            for number, lead in enumerate(part.leads):
                if lead.fits:
                    energy += float(exact_terms(lead.reservoir)[np.ix_(block, block)].sum())
                    energy -= self._sum_over_poles(block, lead, modes.of_lead(number))
        return energy

    def _per_block(self) -> Iterator[tuple[tuple[int, ...], Modes, Decomposition]]:
        """Returns each block of flavours with the modes that were solved, and with their fit."""
        equations = self.equations
        return zip(equations.structure.blocks, equations.baths, self.environment.parts, strict=True)

    def _exact_terms(self, number: int) -> RealArray:
        """Returns T sum_n Delta_fg G_gf of one reservoir as it was given, indexed (f, g)."""
        reservoir = self.problem.reservoirs[number]
        exact = PadeFermi.covering(TAILS * self.problem.reach, reservoir.temperature, reservoir.mu)
        z = exact.poles.conj()
        green = np.linalg.inv(np.linalg.inv(self.green(z)) + self.delta(z) - self.problem.delta(z))
        return 2 * np.einsum("z,zfg,zgf->fg", exact.weights, reservoir.delta(z), green).real

    def _sum_over_poles(self, block: tuple[int, ...], lead: FittedLead, solved: Modes) -> float:
        """Returns T sum_n tr(Delta G) of one lead on one block, as the hierarchy has it."""
        reservoir = self.problem.reservoirs[lead.reservoir]
        pade = PadeFermi.of_order(lead.pade_order, reservoir.temperature, reservoir.mu)
        z = pade.poles.conj()
        green = self.green(z)[:, np.array(block)[:, None], np.array(block)]
        return 2 * float((pade.weights @ np.einsum("zfg,zgf->z", solved.delta(z), green)).real)

    @property
    def exchange(self) -> Array:
        """Returns sum_f <a_f† F_f> for each reservoir, where H holds a_f† F_f + h.c.

        Twice the imaginary part is the current into the impurity; the real part is its share of the
        kinetic energy.
        """
        species, mode, _ = self.equations.hierarchy.rule.indices
        totals = np.zeros(len(self.problem.reservoirs), dtype=complex)
        for number, (block, modes, part) in enumerate(self._per_block()):
            chosen = np.flatnonzero(species == 2 * number)
            terms = (
                modes.lead_couplings[..., mode[chosen]]
                * self.steady.first_tier[np.ix_(np.array(block), chosen)]
            )
            totals[[lead.reservoir for lead in part.leads]] += terms.sum(axis=(1, 2))
        return totals


def causal(self_energy: Matrices) -> Matrices:
    """Returns Sigma with every positive eigenvalue of Im Sigma reflected to a negative one.

    In a gap G is tiny, and its error decides on which side of the axis the pole of Sigma falls.
    Clipping would turn that pole into a false metallic peak; reflecting keeps it.
    """
    rates, directions = np.linalg.eigh(spectral_part(self_energy))
    return self_energy + 2j * with_eigenvalues(np.minimum(rates, 0), directions)
