"""An impurity problem with its energy scales, and the settings and tolerances of its solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.model.local import LocalModel

WARMTH = 0.5  # of the coupling: an atom at this temperature is roughly like the impurity
# A state whose negative populations sum to more is nonsense, and so is a Sigma that is this acausal
# over the coupling. A stricter limit rejects cheap rungs that would serve.
NONSENSE = 0.05
FINEST_ORDINARY = 1e-8  # an accuracy below this is beyond nearly every hierarchy

# The local averages that detailed balance helps to fix; see steady/slow_states.py.
Held = Literal["nothing", "moments", "multiplets", "populations"]


@dataclass(frozen=True, eq=False)
class Problem:
    """A local ``model`` and the ``reservoirs`` to which it couples, as they were given."""

    model: LocalModel
    reservoirs: tuple[Reservoir, ...]

    @property
    def temperature(self) -> float:
        """Returns the lowest temperature, which sets the finest structure."""
        return min(reservoir.temperature for reservoir in self.reservoirs)

    @property
    def has_given_exponents(self) -> bool:
        """Returns whether the user has given any bath by the exponents of its correlations."""
        return any(isinstance(shape, Modes) for r in self.reservoirs for _, shape in r.parts)

    @property
    def in_equilibrium(self) -> bool:
        """Returns whether all reservoirs are known to have one temperature and one mu.

        Exponents that a user gives need not belong to any one temperature.
        """
        if self.has_given_exponents:
            return False
        return len({reservoir.temperature for reservoir in self.reservoirs}) == 1 and not self.bias

    @property
    def bias(self) -> float:
        """Returns the highest chemical potential less the lowest.

        Pairing terms stand for a superconductor at mu = 0, which is one more reservoir.
        """
        potentials = [reservoir.mu for reservoir in self.reservoirs]
        if not self.model.conserves_electrons:
            potentials.append(0.0)
        return float(np.ptp(potentials))

    @property
    def has_currents(self) -> bool:
        """Returns whether electrons can pass from one reservoir to another."""
        return len(self.reservoirs) > 1 or bool(self.bias)

    @property
    def fermi_level(self) -> float:
        """Returns the mean of the reservoirs' chemical potentials."""
        return float(np.mean([reservoir.mu for reservoir in self.reservoirs]))

    @property
    def reach(self) -> float:
        """Returns the frequency beyond which the spectrum has only tails."""
        return self.model.excitation_range + max(r.reach for r in self.reservoirs)

    @property
    def spectral_range(self) -> float:
        """Returns the energy within which the impurity's spectrum lies, however wide the bath.

        That is the atom's excitation range, widened by E_0, the bias and the highest temperature.
        """
        hottest = max(reservoir.temperature for reservoir in self.reservoirs)
        return self.atom.excitation_range + self.coupling + self.bias + np.pi * hottest

    @cached_property
    def probe_points(self) -> Array:
        """Returns points above the real axis, on all scales of the bath; -z* is one if z is."""
        right = np.geomspace(self.temperature, self.reach + self.temperature, 12) * (1 + 0.4j)
        return np.concatenate([-right.conj()[::-1], right])

    @cached_property
    def hopping(self) -> float:
        """Returns the hopping into the baths, which is the root of int dw Gamma / pi."""
        far = 1e5 * self.reach
        return float(np.sqrt(far * np.linalg.norm(self.delta(np.array([1j * far]))[0], 2)))

    @cached_property
    def coupling(self) -> float:
        """Returns E_0: the ``hopping``, but no more than twice the largest |Delta|.

        A hot bath lies within the probe points, or far from them, so the levels are probed too.
        """
        levels = np.linalg.eigvalsh(self.model.levels)[[0, -1]] + 1j * self.hopping
        z = np.concatenate([self.probe_points, levels, levels + self.model.repulsion])
        sizes = np.linalg.norm(self.delta(z), 2, axis=(1, 2))
        return float(min(self.hopping, 2 * sizes.max()))

    @property
    def rounding(self) -> float:
        """Returns the residual that rounding leaves in a solve: machine epsilon times reach / E_0.

        The generator has entries as large as the reach.
        """
        return float(np.finfo(float).eps) * self.reach / self.coupling

    @property
    def energy_scale(self) -> float:
        """Returns the unit in which the accuracy is measured: the larger of E_0 and T."""
        return max(self.coupling, self.temperature)

    @property
    def atom(self) -> LocalModel:
        """Returns the model without its baths, with energies counted from their Fermi level."""
        return self.model.with_mu_raised(self.fermi_level)

    @property
    def lowest_matsubara(self) -> complex:
        """Returns the Fermi level plus i pi T."""
        return self.fermi_level + 1j * np.pi * self.temperature

    def with_mu_raised(self, mu_change: float) -> "Problem":
        """Returns the problem with H - mu_change N, in the same reservoirs."""
        return Problem(self.model.with_mu_raised(mu_change), self.reservoirs)

    def with_own_modes(self, groups: Sequence[int] | None = None) -> "Problem":
        """Returns the problem in which only reservoirs of the same group share their modes.

        ``groups`` has a number from 0 on for each reservoir; by default each has its own. A voltage
        on a group then moves only the rates of its modes, as in ``Modes.shifted``.
        """
        pairs = zip(self.reservoirs, groups or range(len(self.reservoirs)), strict=True)
        return Problem(self.model, tuple(replace(each, group=group) for each, group in pairs))

    def delta(self, z: Points) -> Matrices:
        """Returns the sum of all reservoirs' Delta(z), indexed (z, flavour, flavour)."""
        return np.sum([reservoir.delta(z) for reservoir in self.reservoirs], axis=0)


@dataclass(frozen=True)
class Settings:
    """The keys of a config's ``[solver]`` table."""

    accuracy: float = 1e-3
    spectrum_accuracy: float | None = None
    resistivity_accuracy: float | None = None
    level: int | None = None
    cap: float | None = None
    truncation: str = "auto"
    frequencies: int = 128
    method: str = "auto"
    backend: str = "auto"
    lorentzians: str = "skew"
    fit_terms: int | None = None
    pade_order: int | None = None
    residual: float | None = None
    ranks_per_group: int | None = None
    memory_gb: float | None = None
    max_unknowns: int | None = None
    max_minutes: float | None = None
    warm_start: bool = True

    @property
    def is_boundless(self) -> bool:
        """Returns whether nothing limits a run whose accuracy hardly any hierarchy has."""
        limits = (self.fixed_by, self.memory_gb, self.max_unknowns, self.max_minutes)
        return self.accuracy < FINEST_ORDINARY and not any(limits)

    @property
    def fixed_by(self) -> str | None:
        """Returns the key by which the user has fixed the truncation, "level" or "cap", if any."""
        return next((key for key in ("level", "cap") if getattr(self, key) is not None), None)


@dataclass(frozen=True, kw_only=True)
class Tolerances:
    """How well one solve is done. The bath's tolerances are relative to its height."""

    fit: float  # of the Lorentzians to Gamma(w)
    matching: float  # of a smoothed bath to Delta(i w_n)
    smoothing: float  # the broadening over |w|, of a bath too sharp to fit
    modes: float  # the weight of a mode that is dropped
    pade: float  # of the Fermi function's Padé form
    shifted_residual: float  # of points that share a Krylov space
    separate_residual: float  # of points with a solve each
    strict: bool  # each point must meet its residual, however small its error in G is
    steady_residual: float  # of the solves for the steady state
    balance_residual: float  # of the Lanczos runs that test detailed balance
    step_ratio: float  # as in ``ConvergenceTest``
    held: Held  # what detailed balance helps to fix
    empty: float = 0.0  # a level with a smaller population may be taken as empty
    few_poles: float | None = None  # the accuracy to which a bath of the fewest poles must give G
    favours_fermi_level: bool = True  # in the balancing of the modes
    feeds_lattice: bool = False  # Sigma matters, and not only G
    keeps_exponents: bool = False  # the modes are not balanced
