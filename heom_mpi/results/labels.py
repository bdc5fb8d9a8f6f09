"""Axis labels: a symbol and its unit, for config keys and for a sweep's columns."""

import json
from collections.abc import Mapping
from typing import Any

# Each name's symbol, and the power of energy in its unit.
SYMBOLS = {
    "omega": ("ω", 1),
    "omega_n": ("ωₙ", 1),
    "time": ("time", -1),
    "A": ("A(ω)", -1),
    "Sigma": ("Σ(ω)", 1),
    "ImG": ("Im G(iωₙ)", -1),
    "model.U": ("U", 1),
    "model.J": ("J", 1),
    "model.temperature": ("T", 1),
    "model.beta": ("β", -1),
    "model.kelvin": ("T / K", 0),
    "model.mu": ("μ", 1),
    "model.filling": ("n", 0),
    "model.field": ("h", 1),
    "model.crystal_field": ("crystal field", 1),
    "model.spin_orbit": ("λ", 1),
    "lattice.t": ("t", 1),
    "bath.gamma": ("Γ", 1),
    "bath.width": ("bath width", 1),
    "bath.center": ("bath center", 1),
    "bath.mu": ("bath μ", 1),
    "bath.temperature": ("bath T", 1),
    "mu": ("μ", 1),
    "filling": ("n", 0),
    "double_occupancy": ("⟨n↑n↓⟩", 0),
    "magnetization": ("m", 0),
    "Z": ("Z", 0),
    "kinetic_energy": ("kinetic energy", 1),
    "potential_energy": ("potential energy", 1),
    "total_energy": ("total energy", 1),
    "cell_filling": ("electrons in the cell", 0),
    "model.cell_filling": ("electrons in the cell", 0),
    "entropy": ("entropy / k_B", 0),
    "free_energy": ("free energy", 1),
    "current": ("current · ħ/e", 1),
    "A0": ("A(0)", -1),
    "ImG0": ("Im G(iω₀)", -1),
}
OWN_UNIT = "energy"  # results have whatever unit the config's energies have


def lattice_table(details: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the table [lattice] of the config in a result's details, or an empty one."""
    return json.loads(details.get("config", "{}")).get("lattice", {})


def energy_unit(details: Mapping[str, Any]) -> str:
    """Returns the name of the energies' unit: "t" if the result's config sets the hopping to 1."""
    return "t" if lattice_table(details).get("t") == 1 else OWN_UNIT


def symbol(name: str) -> str:
    """Returns the symbol of a config key or a column, or its own words if it has none.

    A key of one bath among several, such as bath.1.mu, gets that bath's number.
    """
    parts = name.split(".")
    known, _ = SYMBOLS.get(_without_number(name), (parts[-1].replace("_", " "), 0))
    return " ".join([known, *parts[1:-1]])


def label(name: str, unit: str) -> str:
    """Returns an axis label: the name's symbol, and its unit in terms of that of the energy."""
    _, power = SYMBOLS.get(_without_number(name), ("", 0))
    return symbol(name) + {0: "", 1: f"  [{unit}]", -1: f"  [1/{unit}]"}[power]


def _without_number(name: str) -> str:
    """Returns a key without the number of its bath: bath.mu for bath.1.mu."""
    parts = name.split(".")
    return f"{parts[0]}.{parts[-1]}" if len(parts) > 1 else name
