"""Detailed balance, which fixes the variables that relax too slowly for stationarity to fix them.

A steady state is a ratio of rates. In a gap those lie far below the errors of the bath and the
truncation. In equilibrium the spectra S> of <A(t) A†> and S< of <A† A(t)> also obey

    S<(w) = f(w - q mu) (S<(w) + S>(w)),   for an operator A that removes q electrons,

and that condition needs no rate. It is tested with the functions Im(zeta) / (zeta - w).

These functions are too broad to tell apart the multiplets far from the Fermi level. But the
relation holds for any pair of operators, so each multiplet's projector P gives its own conditions:

    <B a> = int dw f(w - mu) (S<(w) + S>(w)),   for the spectra of a with B = P a† or a† P.
"""

from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from heom_mpi._types import Array, Operator, RealGrid
from heom_mpi.heom.impurity.channels import Channel, green_channels, operator_channels
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.steady.multiplets import DEGENERATE
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.model import fock
from heom_mpi.physics.model.local import LocalModel

TEST_SPACING = 0.6  # between test points, in their own heights; closer ones add nothing new
TEST_SLOPE = 0.5  # Im zeta / Re zeta far out; lower points resolve more, and converge more slowly
GAPPED = 0.05  # -Im Delta(i w_0) over the coupling; above it orbitals relax by themselves
# The same for the least damped mixture of two orbitals, below which their moments are held and
# tested. A smaller one saves solves, and leaves a slow moment to the errors of the truncation.
SLUGGISH = 0.25

# Channels, each with the center q mu of its Fermi function.
Conditions = list[tuple[Channel, float]]


@dataclass(frozen=True, eq=False)
class Flip:
    """An ``operator`` A that tells likely states apart, and removes so many ``electrons``."""

    name: str
    operator: Operator
    electrons: int


@dataclass(frozen=True, eq=False)
class Moment:
    """A local ``observable`` that may relax slowly, and the ``flip`` that changes it."""

    observable: Operator
    flip: Flip


@dataclass(frozen=True, eq=False)
class DetailedBalance:
    """The channels in which detailed balance is tested, and the functions that test it.

    The conditions of the ``electrons`` tie each population to its neighbours in charge. Two likely
    states with an unlikely one between them need the ``flips`` too, of the spin, a pair or the
    orbital. ``projectors`` are the multiplets' P, ``fermi`` is the Padé form of f, and ``zeta`` has
    the test points.
    """

    electrons: Conditions
    flips: Conditions
    projectors: list[Operator]
    fermi: PadeFermi
    zeta: Array

    @classmethod
    def of(
        cls, problem: Problem, structure: Structure, projectors: list[Operator]
    ) -> "DetailedBalance":
        """Returns the conditions of a problem in equilibrium, given its multiplets' projectors."""
        model = problem.model
        green = green_channels(model, structure)[0]
        diagonal = [channel for channel in green if np.array_equal(channel.probe, channel.source.T)]
        # Only time reversal makes the spectra of two different operators real.
        delta = problem.delta(problem.probe_points)
        is_real = not model.hamiltonian.imag.any() and np.allclose(delta, delta.swapaxes(1, 2))
        return cls(
            electrons=[(channel, problem.fermi_level) for channel in diagonal],
            flips=_flip_conditions(problem, structure) + _mixing_conditions(problem, structure),
            projectors=projectors if is_real else [],
            fermi=PadeFermi.covering(2 * problem.reach, problem.temperature, 0.0),
            zeta=_test_points(problem),
        )

    @property
    def points(self) -> Array:
        """Returns the z - q mu at which the transforms g(z) = int dw S(w) / (z - w) are needed."""
        return np.append(self.zeta, self.fermi.poles.conj())

    @property
    def thermal_factors(self) -> Array:
        """Returns the c_k with int dw (f - 1/2) S = Re sum_k c_k g(z_k), for the ``points`` z_k."""
        return np.append(np.zeros(len(self.zeta)), 2 * self.fermi.weights)

    def _is_of_green(self, channel: Channel) -> bool:
        """Returns whether the channel is an element of G, rather than a flip."""
        return any(channel.name == own.name for own, _ in self.electrons)

    def resolved(self, channel: Channel) -> list[Operator]:
        """Returns the parts of a channel's a† that lead into one multiplet, or out of one."""
        projectors = self.projectors if self._is_of_green(channel) else []
        parts = (part for p in projectors for part in (p @ channel.source, channel.source @ p))
        parts = (np.where(np.abs(part) > DEGENERATE, part, 0) for part in parts)
        return [part for part in parts if part.any()]

    def violations(self, lesser: Array, greater: Array) -> Array:
        """Returns the real and imaginary parts of Im(zeta) int dw (S< - f (S< + S>)) / (zeta - w).

        ``lesser`` and ``greater`` are the transforms of S< and S>, indexed (state, point). The
        result is indexed (state, condition).
        """
        zeta = self.zeta
        poles = self.fermi.poles.conj()[:, None]
        at_zeta, at_poles = np.split(lesser + greater, [len(zeta)], axis=1)
        weighted = at_poles * self.fermi.weights
        thermal = self.fermi(zeta) * at_zeta + weighted @ (1 / (zeta - poles))
        thermal += weighted.conj() @ (1 / (zeta - poles.conj()))
        missed = zeta.imag * (lesser[:, : len(zeta)] - thermal)
        return np.hstack([missed.real, missed.imag])


def height_of_tests(temperature: float, omega: RealGrid) -> RealGrid:
    """Returns Im zeta of the test points above the frequencies w."""
    return np.hypot(np.pi * temperature, TEST_SLOPE * omega)


def moments(model: LocalModel, structure: Structure) -> list[Moment]:
    """Returns the magnetization if the interaction repels, and the charge if it attracts.

    If one orbital's spins mix, its magnetization has three components. The diagonal of G is blind
    to those along x and y, so each is tested by the electron whose spin points that way. A moment
    whose average the symmetries fix is left out.
    """
    if model.is_quadratic:
        return []
    up, down = np.split(model.annihilators, 2)
    energies = np.linalg.eigvalsh(model.interaction)
    noise = DEGENERATE * model.repulsion
    found = []
    if energies[-1] > noise:
        magnetization = structure.symmetrised(fock.magnetization(model.flavours))
        raising = (up.transpose(0, 2, 1) @ down).sum(axis=0)
        found.append(Moment(magnetization, Flip("spin flip", raising, electrons=0)))
        if structure.charges.flavour_classes() == ((0, 1),):
            for axis, phase in (("x", 1), ("y", -1j)):
                across = structure.symmetrised(phase * raising + np.conj(phase) * raising.T)
                electron = (up[0] + phase * down[0]) / np.sqrt(2)
                found.append(Moment(across, Flip(f"spin along {axis}", electron, electrons=1)))
    if energies[0] < -noise:
        charge = np.diag(fock.occupations(model.flavours).sum(axis=1) - float(model.orbitals))
        pair = (up @ down).sum(axis=0)
        found.append(Moment(structure.symmetrised(charge), Flip("pair", pair, electrons=2)))
    return [moment for moment in found if np.abs(moment.observable).max() > DEGENERATE]


def orbital_moments(problem: Problem, structure: Structure) -> list[Moment]:
    """Returns the three components of each two orbitals' pseudospin, if they mix and relax slowly.

    Mixing turns the orbital that an electron prefers, which no population of a level shows. Along
    each axis the moment is n_+ - n_-, and its flip is c†_+ c_-, both summed over the spins.
    """
    model = problem.model
    if model.is_quadratic:
        return []
    damping = _relative_damping(problem)
    a = model.annihilators.reshape(2, model.orbitals, *model.hamiltonian.shape)
    classes = structure.charges.flavour_classes()
    found = []
    for m, n in combinations(range(model.orbitals), 2):
        flavours = [m, n, m + model.orbitals, n + model.orbitals]
        is_slow = np.linalg.eigvalsh(damping[np.ix_(flavours, flavours)])[0] < SLUGGISH
        if not (is_slow and any(m in each and n in each for each in classes)):
            continue
        axes = {"z": (a[:, m], a[:, n])}
        for axis, phase in (("x", 1), ("y", 1j)):
            plus, minus = ((a[:, m] + sign * phase * a[:, n]) / np.sqrt(2) for sign in (1, -1))
            axes[axis] = plus, minus
        for axis, (plus, minus) in axes.items():
            observable = structure.symmetrised(_hop(plus, plus) - _hop(minus, minus))
            if np.abs(observable).max() > DEGENERATE:
                flip = Flip(f"orbitals {m} {n} along {axis}", _hop(plus, minus), electrons=0)
                found.append(Moment(observable, flip))
    return found


def _hop(created: Array, removed: Array) -> Operator:
    """Returns sum_s c†_s d_s, for the annihilators c and d of both spins."""
    return np.asarray((created.conj().transpose(0, 2, 1) @ removed).sum(axis=0))


def _relative_damping(problem: Problem) -> Array:
    """Returns the matrix -Im Delta(i w_0), over the coupling."""
    return spectral_part(problem.delta(np.array([problem.lowest_matsubara])))[0] / problem.coupling


def _test_points(problem: Problem) -> Array:
    """Returns the points zeta: a hyperbola through i pi T that spans all local excitations."""
    lowest = np.pi * problem.temperature
    excitations = problem.model.excitation_range
    reach = 2 * (excitations + problem.coupling + abs(problem.fermi_level) + lowest)
    step = TEST_SPACING * TEST_SLOPE
    x = step * (np.arange(np.arcsinh(reach * TEST_SLOPE / lowest) / step) + 0.5)
    right = lowest * (np.sinh(x) / TEST_SLOPE + 1j * np.cosh(x))
    return np.append(right, -right.conj())


def _flip_conditions(problem: Problem, structure: Structure) -> Conditions:
    """Returns a channel for each inequivalent part of a flip that changes a conserved charge."""
    flips = [moment.flip for moment in moments(problem.model, structure)]
    conditions = []
    for flip in flips + _orbital_flips(problem, structure):
        # Density-density terms conserve each orbital's spin, and so split a flip into parts.
        source = flip.operator.conj().T
        split = operator_channels(flip.name, flip.operator, source, (1, 1), structure)
        parts = _inequivalent([channel.source for channel in split], structure)
        for number, part in enumerate(parts):
            name = f"{flip.name} {number}"
            (channel,) = operator_channels(name, part.conj().T, part, (1, 1), structure)
            if any(channel.change):
                conditions.append((channel, flip.electrons * problem.fermi_level))
    return conditions


def _mixing_conditions(problem: Problem, structure: Structure) -> Conditions:
    """Returns channels for the flips of the ``orbital_moments``.

    These flips change no charge, so their sources have a trace.
    """
    conditions = []
    for moment in orbital_moments(problem, structure):
        flip = moment.flip
        source = flip.operator.conj().T
        for channel in operator_channels(flip.name, flip.operator, source, (1, 1), structure):
            if not any(channel.change):
                own = replace(channel, probe=channel.source.conj().T, keeps_trace=True)
                conditions.append((own, 0.0))
    return conditions


def _inequivalent(operators: list[Operator], structure: Structure) -> list[Operator]:
    """Returns the operators, but none that a symmetry makes of an earlier one, up to phases."""
    found: list[Operator] = []
    for operator in operators:
        images = (np.abs(s.transform(o)) for s in structure.symmetries for o in found)
        if not any(np.allclose(np.abs(operator), image) for image in images):
            found.append(operator)
    return found


def _orbital_flips(problem: Problem, structure: Structure) -> list[Flip]:
    """Returns the flips sum_s a†_ms a_ns that chain the inequivalent orbitals together.

    There are none unless the bath has a gap at the Fermi level.
    """
    model = problem.model
    if model.is_quadratic or np.abs(_relative_damping(problem).diagonal()).max() > GAPPED:
        return []
    size = model.orbitals
    a = model.annihilators.reshape(2, size, *model.hamiltonian.shape)
    kinds = sorted({min(s.images[m] % size for s in structure.symmetries) for m in range(size)})
    return [Flip(f"orbital flip {m} {n}", _hop(a[:, m], a[:, n]), 0) for m, n in pairwise(kinds)]
