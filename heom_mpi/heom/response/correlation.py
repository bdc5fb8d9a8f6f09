"""The correlation and response function of one pair of local operators, from one solve.

With dA = A - <A>: C(t) = <dA(t) dB> and chi(t) = i theta(t) <[A(t), B]>, with the anticommutator
for a pair of odd operators. Both are transformed with int dt exp(iwt).

The hierarchy gives g(z) = int dw / (2 pi) S(w) / (z - w), where S is the spectrum of the
anticommutator or of the commutator. The commutator's g(0) is a ratio of rates, which the smallest
error spoils if a state relaxes slowly. In equilibrium detailed balance gives it without any rate:

    S_commutator(w) = tanh((w - q mu) / 2T) S_anticommutator(w),   if B adds q electrons.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heom_mpi._types import Array, ArrayFunction, Operator, Points, RealGrid
from heom_mpi.heom.frequencies import grid
from heom_mpi.heom.frequencies.grid import INFINITESIMAL, SMALL_GREEN
from heom_mpi.heom.hierarchy.superoperators import is_odd
from heom_mpi.heom.impurity.channels import Channel, operator_channels
from heom_mpi.heom.impurity.structure import Structure
from heom_mpi.heom.response.growing_poles import damped
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.model.local import NEGLIGIBLE

# The real grid. A finer one makes larger files.
BASE_POINTS = 800  # before any bisection
CHORD = 1e-3  # how far a straight line between two points may miss, relatively
FINEST_AREA = 1e-7  # of a deviation that is ignored
# The factors of <A(t) B> and <B A(t)>.
ANTICOMMUTATOR = (1, 1)
COMMUTATOR = (1, -1)


@dataclass(frozen=True, eq=False)
class Pair:
    """The operators A and B of a correlation function, without trace and of norm 1 (or 0).

    The functions of the user's own operators are ``size`` times those of this pair.
    """

    a: Operator
    b: Operator
    size: float

    @classmethod
    def of(cls, a: Operator, b: Operator) -> "Pair":
        """Returns the pair of any two operators. No tolerance then depends on their units."""
        a, norm_of_a = _normalised(a)
        b, norm_of_b = _normalised(b)
        return cls(a, b, norm_of_a * norm_of_b)

    @property
    def is_odd(self) -> bool:
        """Returns whether the operators change the number of fermions by an odd number."""
        return is_odd(self.b)

    @property
    def is_autocorrelation(self) -> bool:
        """Returns whether A is the adjoint of B, so that C(w) is real and not negative."""
        return _are_equal(self.a, self.b.conj().T)

    @property
    def is_hermitian(self) -> bool:
        """Returns whether both operators are Hermitian, so that chi(0) is real."""
        return all(_are_equal(operator, operator.conj().T) for operator in (self.a, self.b))

    @property
    def adjoint(self) -> "Pair":
        """Returns the pair (B†, A†), whose function continues this one's to t < 0."""
        if self.is_autocorrelation:
            return self
        return Pair(self.b.conj().T, self.a.conj().T, self.size)

    def fluctuations(self, density: Operator) -> tuple[Operator, Operator]:
        """Returns dA = A - <A> and dB = B - <B>."""
        unit = np.eye(len(density))
        return tuple(o - np.trace(o @ density) * unit for o in (self.a, self.b))

    def channels(
        self, sides: tuple[int, int], structure: Structure, density: Operator
    ) -> list[Channel]:
        """Returns the channels that sum to g. There are none if a conserved charge forbids it."""
        # A checkpoint knows solved points by their channel's name, so that must tell the pair.
        digest = hashlib.sha256(self.a.tobytes() + self.b.tobytes()).hexdigest()[:8]
        name = f"the {'commutator' if sides == COMMUTATOR else 'anticommutator'} {digest}"
        return operator_channels(name, *self.fluctuations(density), sides, structure)


def _normalised(operator: Operator) -> tuple[Operator, float]:
    """Returns the operator's traceless part over its norm, and that norm."""
    traceless = operator - np.trace(operator) / len(operator) * np.eye(len(operator)) + 0j
    traceless[np.abs(traceless) <= np.finfo(float).eps * np.abs(operator).max()] = 0
    norm = float(np.linalg.norm(traceless, 2))
    return traceless / (norm or 1), norm


def _are_equal(first: Operator, second: Operator) -> bool:
    """Returns whether two operators of norm 1 differ only by rounding."""
    return bool(np.abs(first - second).max() <= NEGLIGIBLE)


def needed_sides(is_thermal: bool) -> list[tuple[int, int]]:
    """Returns what the hierarchy must solve for: detailed balance spares the commutator."""
    return [ANTICOMMUTATOR] if is_thermal else [ANTICOMMUTATOR, COMMUTATOR]


class Term(NamedTuple):
    """One channel's share of g(z).

    ``center`` is q mu, and ``sides`` is ``ANTICOMMUTATOR`` or ``COMMUTATOR``. A term that
    ``is_adjoint`` belongs to the pair (B†, A†), and gives the times t < 0.
    """

    curve: ArrayFunction
    center: float
    sides: tuple[int, int]
    is_adjoint: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlation:
    """The functions of a ``pair``, in the units of its normalised operators."""

    pair: Pair
    solution: Solution
    terms: list[Term]
    is_thermal: bool  # detailed balance gives the commutator
    height: float  # above the real axis, at which the curves are read; it adds to every rate

    @classmethod
    def of(
        cls, pair: Pair, solution: Solution, is_thermal: bool, earlier: bool = False
    ) -> "Correlation":
        """Returns the pair's functions from a solution that was solved for the pair's channels.

        With ``earlier``, the curves are those of some Krylov steps before the end.
        """
        structure = solution.impurity.structure
        density = solution.steady.density
        terms = []
        for sides in needed_sides(is_thermal):
            for is_adjoint, own in ((False, pair), (True, pair.adjoint)):
                for channel in own.channels(sides, structure, density):
                    spectrum = solution.spectra[channel.name]
                    center = _added_electrons(channel.source) * solution.problem.fermi_level
                    curve = spectrum.earlier if earlier else spectrum.curve
                    terms.append(Term(curve, center, sides, is_adjoint))
        height = INFINITESIMAL * solution.problem.energy_scale
        return cls(pair=pair, solution=solution, terms=terms, is_thermal=is_thermal, height=height)

    def damped(self) -> "Correlation":
        """Returns a copy with the poles above the real axis reflected, so that no state grows."""
        found = {
            curve: damped(curve, self._just_above(self.omega), FINEST_AREA)
            for curve in {term.curve for term in self.terms}
        }
        return replace(self, terms=[term._replace(curve=found[term.curve]) for term in self.terms])

    @property
    def weight(self) -> complex:
        """Returns <dA dB> in the steady state, which is C(t = 0) and int dw / (2 pi) C(w)."""
        density = self.solution.steady.density
        a, b = self.pair.fluctuations(density)
        return complex(np.trace(a @ b @ density))

    @property
    def variance(self) -> float:
        """Returns the geometric mean of <{dO, dO†}> / 2 over O = A and B."""
        density = self.solution.steady.density
        squares = [o @ o.conj().T + o.conj().T @ o for o in self.pair.fluctuations(density)]
        return float(np.sqrt(abs(np.prod([np.trace(each @ density) / 2 for each in squares]))))

    @property
    def has_thermal_static(self) -> bool:
        """Returns whether chi(0) is int_0^beta dtau <dA(tau) dB>, as in equilibrium it may be."""
        is_centered = not any(term.center for term in self.terms)
        return self.solution.problem.in_equilibrium and is_centered and not self.pair.is_odd

    def _just_above(self, omega: RealGrid) -> Points:
        """Returns w + i (height + INFINITESIMAL |w|), where a pole is wider than w's rounding."""
        return omega + 1j * (self.height + INFINITESIMAL * np.abs(omega))

    def _first_grid(self) -> RealGrid:
        """Returns the base grid, with a point on each line of the atom that it could step over."""
        problem = self.solution.problem
        omega = grid.base_grid(problem.temperature, 0.0, 2 * problem.reach, BASE_POINTS)
        energies, states = np.linalg.eigh(problem.model.hamiltonian)
        is_line = np.abs(states.conj().T @ self.pair.b @ states) > FINEST_AREA**0.5
        lines = (energies[:, None] - energies)[is_line]
        return grid.with_lines(omega, lines, problem.energy_scale)

    @cached_property
    def omega(self) -> RealGrid:
        """Returns a grid through 0 on which straight lines between the points are accurate."""
        problem = self.solution.problem
        curves = list(dict.fromkeys(term.curve for term in self.terms))

        def watched(omega: RealGrid) -> Array:
            own = [curve(self._just_above(omega)) for curve in curves]
            return np.column_stack([*self.in_frequency(omega).T, *own])

        ones = np.ones(2 + len(curves))
        return grid.refined(
            watched,
            self._first_grid(),
            typical=SMALL_GREEN / problem.energy_scale * ones,
            tolerance=CHORD * ones,
            finest=FINEST_AREA * ones,
        )[0]

    def in_frequency(self, omega: RealGrid) -> Array:
        """Returns C(w) and chi(w), as two columns."""
        return np.column_stack([self.spectra(omega)[:, 0], -self._retarded(omega)])

    def spectra(self, omega: RealGrid) -> Array:
        """Returns two columns whose Fourier transforms are C(t) and, for t > 0, chi(t)."""
        found = {sides: np.zeros(len(omega), dtype=complex) for sides in needed_sides(False)}
        for term in self.terms:
            half = 1j * term.curve(self._just_above(omega))
            half = half.conj() if term.is_adjoint else half
            found[term.sides] += half
            if self.is_thermal:
                found[COMMUTATOR] += self._tanh(omega - term.center) * half
        of_chi = found[ANTICOMMUTATOR if self.pair.is_odd else COMMUTATOR]
        return np.column_stack([(found[ANTICOMMUTATOR] + found[COMMUTATOR]) / 2, 1j * of_chi])

    def _tanh(self, omega: RealGrid) -> Array:
        """Returns tanh(w / 2T), which is 1 - 2 f(w)."""
        return np.tanh(omega / (2 * self.solution.problem.temperature))

    def _retarded(self, omega: RealGrid) -> Array:
        """Returns g(w) = -chi(w), of the commutator for even operators."""
        if self.is_thermal and not self.pair.is_odd:
            parts = [self._by_detailed_balance(term, omega) for term in self.terms]
        else:
            sides = ANTICOMMUTATOR if self.pair.is_odd else COMMUTATOR
            own = [term for term in self.terms if term.sides == sides and not term.is_adjoint]
            parts = [term.curve(self._just_above(omega)) for term in own]
        return sum(parts, np.zeros(len(omega), dtype=complex))

    def _by_detailed_balance(self, term: Term, omega: RealGrid) -> Array:
        """Returns what one term of the anticommutator adds to the commutator's g(w).

        With tanh = sum_p 2 w_p / (w - z_p) over the Fermi poles z_p of both half-planes, that g is
        tanh(w) g(w) - sum_p 2 w_p g(z_p) / (w - z_p). Below the axis, g is the adjoint's conjugate.
        """
        problem = self.solution.problem
        fermi = PadeFermi.covering(
            2 * grid.TAIL_REACH * problem.reach, problem.temperature, term.center
        )
        poles = fermi.poles.conj()
        thermal = (1 / (omega[:, None] - poles)) @ (2 * fermi.weights * term.curve(poles))
        if term.is_adjoint:
            return -thermal.conj()
        return self._tanh(omega - term.center) * term.curve(self._just_above(omega)) - thermal


def _added_electrons(source: Operator) -> int:
    """Returns the number of electrons that an operator of one charge sector adds."""
    final, initial = np.argwhere(source)[0]
    return int(final).bit_count() - int(initial).bit_count()
