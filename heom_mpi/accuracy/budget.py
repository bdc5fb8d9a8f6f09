"""The error estimate as a budget, with one part for each source of error.

Most sources are measured as one or two numbers: an error of G(i w_n), and one of the local
populations (see ``sources.py``). ``Scales`` turns those into an error of every reported quantity,
and ``Budget`` keeps the result for each source.

The formulas are estimates of first order, not bounds. Their factors are calibrated against exact
results, by ``launch/campaign``.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.accuracy.snapshots import Snapshot

# ``targets.DESCRIPTIONS`` says what each is.
SOURCES = (
    "truncation",
    "relaxation",
    "modes",
    "pade",
    "fit",
    "smoothing",
    "mesh",
    "k_grid",
    "mixing",
    "sites",
    "krylov",
    "fixed_point",
    "data",
)
OCCUPATIONS = ("occupations", "double_occupancy")  # the averages that ``accuracy`` bounds
# Occupations and energies are sums over G's frequencies, and inherit these shares of its error.
OCCUPATION_SHARE = 0.15
ENERGY_SHARE = 0.6
ENVELOPE = 0.4  # of the largest difference between rungs, as the least that any quantity gets
# A truncation breaks the orbitals' symmetry, so G between them has an error however small it is.
BETWEEN_SHARE = 0.5
HARTREE_PER_INVERSE = 4.0  # |dSigma / dn| |G| of a half-filled atom, at frequencies far below U
MOMENT_RESPONSE = 3.5  # 3 for a free spin, and errors at other frequencies add to it


def combined(parts: Mapping[str, Any]) -> Any:
    """Returns the total error e_truncation + sqrt(sum_s e_s^2), with s over all other sources.

    The other sources are taken as independent. The truncation's part is usually the largest, and
    adding it linearly is the cautious choice. The parts are numbers, or arrays of one shape.
    """
    squares = sum(np.square(part) for name, part in parts.items() if name != "truncation")
    return parts.get("truncation", 0) + np.sqrt(squares)


def scaled(errors: Snapshot, factor: float) -> Snapshot:
    """Returns the errors, each times the factor."""
    return {key: factor * value for key, value in errors.items()}


def worst(errors: Snapshot, energy_scale: float) -> float:
    """Returns the number that ``accuracy`` bounds: max(energy scale * dG, dn, d<n_up n_down>).

    The maximum is also over the Matsubara frequencies and the flavours.
    """
    return float(max(energy_scale * errors["G"].max(), *(errors[key].max() for key in OCCUPATIONS)))


@dataclass(frozen=True, eq=False)
class Scales:
    """The sizes by which one error of a solution carries over to all quantities of its snapshot.

    At a fixed filling an error of the populations moves mu, by dn over the ``compressibility``.
    """

    values: Snapshot
    frequencies: Array  # the w_n of its G and Sigma
    energy_scale: float
    repulsion: float  # U
    compressibility: float = np.inf  # dn/dmu; infinite if mu is given, so that it has no error

    @property
    def variance(self) -> float:
        """Returns the largest n (1 - n) of any flavour, which is the variance of its occupation."""
        return float(np.abs(self.values["occupations"] * (1 - self.values["occupations"])).max())

    @property
    def correlation(self) -> float:
        """Returns c = min(1, U max|G|), the share of an error of the bath that reaches G.

        The reported G is rebuilt from Sigma and the exact Delta. So it feels the solved bath only
        through Sigma, and not at all at U = 0.
        """
        return min(1.0, self.repulsion * float(np.abs(self.values["G"]).max()))

    @cached_property
    def sensitivity(self) -> Array:
        """Returns |dG / dDelta| through Sigma alone, at each w_n, for the most sensitive flavour.

        It is the larger of two estimates:

            c |G(i w_n)| max|G|                                  with the ``correlation`` c
            MOMENT_RESPONSE |G^2 Im Sigma| / Im(i w_n - Delta)

        The first is Dyson's dG = G^2 dSigma, with dSigma = c dDelta. One factor is the largest G,
        since Sigma at one frequency depends on the bath at all others. The second is for a local
        moment, whose Sigma is about U^2 / 4 (z - Delta), and so responds even where G vanishes.
        """
        green, sigma = (np.diagonal(self.values[key], axis1=1, axis2=2) for key in ("G", "Sigma"))
        escape = np.maximum((1 / green + sigma).imag, self.frequencies[:, None])
        moment = MOMENT_RESPONSE * np.abs(green**2 * sigma.imag) / escape
        itinerant = np.abs(green) * np.abs(green).max() * self.correlation
        return np.maximum(itinerant, moment).max(axis=1)

    def enveloped(self, errors: Snapshot) -> Snapshot:
        """Returns the errors, each raised to what ``ENVELOPE`` times the largest ones imply for it.

        The errors are differences between rungs. That of one quantity can vanish by chance, while
        those of G and of the occupations show that the hierarchy has not converged.
        """
        if not np.isfinite(errors["G"]).all():
            return errors
        green = self.energy_scale * errors["G"].max()
        populations = max(errors[key].max() for key in OCCUPATIONS)
        # Each rung finds its own mu, so their differences hold its error already.
        shared = replace(self, compressibility=np.inf).errors(
            ENVELOPE * green, ENVELOPE * populations
        )
        return {key: np.maximum(value, shared[key]) for key, value in errors.items()}

    def errors(self, green: float = 0.0, populations: float = 0.0) -> Snapshot:
        """Returns the error of every quantity, from one of G and one of the populations.

        ``green`` (g) is the largest error of G(i w_n) times the energy scale E. ``populations`` (p)
        is the error of a local state's probability. With the ``correlation`` c:

            dmu           = p flavours / (dn/dmu)      restores a fixed filling
            dG_0          = max(g / E, 2 p c max|G|)   populations move spectral weight
            dG            = max(dG_0, dmu max|G|^2)    Dyson's equation for a change of mu
            dn            = max(OCCUPATION_SHARE g, p), also for <n_up n_down>
            dG(i w_n)     = dG s_n,                    s_n = max_(m >= n) |G(i w_m)| / max|G|
            dSigma(i w_n) = dG s_n^3 |1/G|^2 + dn min(U, HARTREE_PER_INVERSE |1/G|)
            dA            = dG / pi
            d(-Im Sigma)  = dG_0 / |G(i w_0)|^2
            dE_kinetic    = ENERGY_SHARE orbitals E max(g, p)
            dE_potential  = max(dE_kinetic, U dn)

        The error of Sigma is Dyson's dG / G^2, plus that of the Hartree term. Two further factors
        s_n keep the first part from growing with w_n, as 1 / G^2 does. An element between two
        orbitals counts in s_n with at least ``BETWEEN_SHARE`` of their diagonal elements.
        """
        sizes = np.abs(self.values["G"])
        scale = self.energy_scale
        # In a gap G falls towards w = 0, but its error does not.
        own = np.diagonal(sizes, axis1=1, axis2=2)
        between = BETWEEN_SHARE * np.sqrt(own[:, :, None] * own[:, None, :]) * sizes.any(axis=0)
        shape = np.maximum.accumulate(np.maximum(sizes, between)[::-1])[::-1] / sizes.max()
        rows = np.abs(np.linalg.inv(self.values["G"])).max(axis=2, keepdims=True)
        inverse_squared = rows * rows.swapaxes(1, 2)  # |1/G|^2, for each element of Sigma
        # The Hartree term U n holds only far above U. Below, Sigma is a share of 1 / G.
        hartree = np.minimum(self.repulsion, HARTREE_PER_INVERSE * np.sqrt(inverse_squared))
        # A change of populations moves spectral weight, and so changes G by a share of itself.
        of_green = max(green / scale, 2 * populations * sizes.max() * self.correlation)
        scattering = of_green / np.diagonal(sizes[0]) ** 2  # it does not feel an error of mu
        of_mu = populations * len(self.values["occupations"]) / self.compressibility
        of_green = max(of_green, of_mu * sizes.max() ** 2)
        occupations = max(OCCUPATION_SHARE * green, populations)
        orbitals = len(self.values["double_occupancy"])
        of_energy = ENERGY_SHARE * orbitals * scale * max(green, populations)
        of_hartree = np.where(shape.any(axis=0), hartree * occupations, 0.0)  # where G has elements
        sizes_of = {
            "G": of_green * shape,
            "Sigma": of_green * shape**3 * inverse_squared + of_hartree,
            "spectrum": of_green / np.pi,
            "scattering": scattering,
            "occupations": occupations,
            "double_occupancy": occupations,
            "kinetic_energy": of_energy,
            "potential_energy": max(of_energy, self.repulsion * occupations),
            "mu": 0.0,  # what the filling's error asks of it is added in ``observables``
        }
        return {key: sizes_of[key] + np.zeros(np.shape(self.values[key])) for key in self.values}


@dataclass(frozen=True, eq=False)
class Budget:
    """The errors of one solution, by their sources.

    ``values`` is the solution's snapshot. ``parts`` maps each of the ``SOURCES`` that applies to
    the errors that it leaves in those values. ``by_element`` says how much each element of the
    levels and the bath adds to the part "mixing".
    """

    parts: dict[str, Snapshot]
    values: Snapshot
    energy_scale: float
    by_element: Array = field(default_factory=lambda: np.zeros(()))

    def errors(self) -> Snapshot:
        """Returns each quantity's total error, with the parts ``combined``."""
        return {k: combined({n: part[k] for n, part in self.parts.items()}) for k in self.values}

    @cached_property
    def total(self) -> float:
        """Returns the estimated error that is compared with ``accuracy``."""
        return worst(self.errors(), self.energy_scale)

    @property
    def sizes(self) -> dict[str, float]:
        """Returns each source's part as one number, measured like the ``total``, or 0."""
        found = {name: worst(part, self.energy_scale) for name, part in self.parts.items()}
        return {name: found.get(name, 0.0) for name in SOURCES}

    def without(self, names: Iterable[str]) -> "Budget":
        """Returns the budget without the parts of these sources."""
        return replace(self, parts={n: part for n, part in self.parts.items() if n not in names})

    def raised(self, name: str, errors: Snapshot) -> "Budget":
        """Returns the budget with the part of one source raised to at least these errors."""
        known = self.parts[name]
        return self.including(**{name: {key: np.maximum(known[key], errors[key]) for key in known}})

    def including(self, **parts: Snapshot) -> "Budget":
        """Returns the budget with these parts, in place of any that it has of the same sources."""
        return replace(self, parts=self.parts | parts)
