"""Dots without interaction, by the formulas of Landauer and Büttiker. Nothing here uses the solver.

A dot is given by the tables of its config, with Lorentzian, semicircular or flat leads.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from random_campaign.problems import Array, hybridization

GAUSS_ORDERS = (8, 16)  # their difference is the error of an integral
FINEST, FARTHEST, PANELS = 1e-9, 1e13, 130  # distances from each feature, at which panels end

Lead = dict[str, Any]  # the keys of one [[bath]]


def voltages_of(model: dict[str, Any], leads: list[Lead]) -> Array:
    """Returns each lead's voltage, with its half of the bias."""
    own = np.array([lead.get("voltage", 0.0) for lead in leads])
    return own + np.array([1, -1]) * model["bias"] / 2 if "bias" in model else own


def levels_of(model: dict[str, Any], spin: int) -> Array:
    """Returns the one-body Hamiltonian of the spin +1 or -1; a number for hopping is a chain."""
    size = model.get("orbitals", 1)
    hopping = np.array(model.get("hopping", 0.0))
    if not hopping.ndim:
        hopping = hopping * (np.eye(size, k=1) + np.eye(size, k=-1))
    diagonal = np.array(model.get("crystal_field", [0.0] * size)) - model["mu"]
    return np.diag(diagonal - spin * model.get("field", 0.0)) - hopping


@dataclass(frozen=True, eq=False)
class Leads:
    """The leads of a dot. Arrays are indexed by the lead first."""

    keys: list[Lead]
    voltages: Array
    temperatures: Array
    contacts: Array  # the projector on the orbitals that each lead reaches

    @classmethod
    def of(cls, model: dict[str, Any], leads: list[Lead]) -> "Leads":
        orbitals = 1 + np.arange(model.get("orbitals", 1))
        return cls(
            keys=leads,
            voltages=voltages_of(model, leads),
            temperatures=np.array(
                [lead.get("temperature", model["temperature"]) for lead in leads]
            ),
            contacts=np.array(
                [np.diag(np.isin(orbitals, lead.get("orbitals", orbitals))) for lead in leads]
            ),
        )

    @property
    def potentials(self) -> Array:
        return self.voltages + [lead.get("mu", 0.0) for lead in self.keys]

    def deltas(self, z: Array) -> Array:
        """Returns Delta(z), indexed (lead, z, orbital, orbital)."""
        pairs = zip(self.keys, self.voltages, strict=True)
        with np.errstate(all="ignore"):  # rounding may put a point on a band edge
            values = np.array([hybridization(lead)(z - voltage) for lead, voltage in pairs])
        return np.nan_to_num(values, posinf=0, neginf=0)[..., None, None] * self.contacts[:, None]

    def filled(self, omega: Array) -> Array:
        """Returns the Fermi functions, indexed (lead, frequency)."""
        return expit((self.potentials[:, None] - omega) / self.temperatures[:, None])

    def green(self, levels: Array, z: Array) -> Array:
        """Returns G(z) of one spin, indexed (z, orbital, orbital)."""
        total = self.deltas(z).sum(axis=0)
        return np.linalg.inv(z[:, None, None] * np.eye(len(levels)) - levels - total)

    def panels(self, levels: Array, order: int) -> tuple[Array, Array]:
        """Returns Gauss nodes of this order on the whole real axis, and their weights."""
        edges = [
            voltage + lead.get("center", 0.0) + side * lead["width"]
            for lead, voltage in zip(self.keys, self.voltages, strict=True)
            for side in (-1, 1)
        ]
        features = np.unique([*np.linalg.eigvalsh(levels), *edges, *self.potentials])
        distances = np.geomspace(FINEST, FARTHEST, PANELS)
        ends = np.unique(features[:, None] + np.append(-distances, distances))
        nodes, weights = np.polynomial.legendre.leggauss(order)
        half = np.diff(ends)[:, None] / 2
        return (ends[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def one_spin(leads: Leads, levels: Array, order: int = 16) -> dict[str, Array]:
    """Returns the occupations, currents and heat currents of one spin, and the first lead's noise.

    With t_lk = 4 Gamma_l G Gamma_k G†, and the noise for two leads only:

        n   = int dw/pi  sum_l f_l G Gamma_l G†
        I_l = int dw/2pi sum_k tr t_lk (f_l - f_k),   and heat has a further factor w - mu_l
        S   = int dw/pi  tr [t (f_0 (1 - f_1) + f_1 (1 - f_0)) - t^2 (f_0 - f_1)^2],   t = t_01
    """
    omega, weights = leads.panels(levels, order)
    green = leads.green(levels, omega + 1e-100j)
    gammas = -leads.deltas(omega + 1e-100j).imag
    filled = leads.filled(omega)
    injected = green @ gammas @ green.conj().swapaxes(1, 2)
    transmissions = 4 * np.einsum("lwab,kwba->lkw", gammas, injected).real
    flows = (transmissions * (filled[:, None] - filled)).sum(axis=1) * weights / (2 * np.pi)
    passing = 4 * gammas[0] @ injected[-1]
    both_ways = filled[0] + filled[-1] - 2 * filled[0] * filled[-1]
    paired = np.einsum("wab,wba->w", passing, passing).real * (filled[0] - filled[-1]) ** 2
    return {
        "occupations": np.einsum("w,lw,lwaa->a", weights / np.pi, filled, injected).real,
        "current": flows.sum(axis=1),
        "heat_current": (flows * (omega - leads.potentials[:, None])).sum(axis=1),
        "noise": (transmissions[0, -1] * both_ways - paired) @ weights / np.pi,
    }


def both_spins(model: dict[str, Any], leads: list[Lead], order: int = 16) -> dict[str, Array]:
    """Returns the sums of ``one_spin`` over the spins, and the occupations by (spin, orbital)."""
    up, down = (one_spin(Leads.of(model, leads), levels_of(model, s), order) for s in (1, -1))
    sums = {name: up[name] + down[name] for name in up}
    return sums | {"occupations": np.array([up["occupations"], down["occupations"]])}
