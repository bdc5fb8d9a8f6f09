"""Axis labels and the names of curves: a symbol and its unit, for config keys and columns."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from heom_mpi._types import Array

ENERGY = "{}"  # in a unit, the braces stand for that of the energies
INVERSE = "1/{}"
K_B = r"$k_\mathrm{B}$"
# Each name's symbol and its unit. A key of [model] shares those of the column of its name.
SYMBOLS = {
    "omega": ("ω", ENERGY),
    "omega_n": ("ωₙ", ENERGY),
    "time": ("time", INVERSE),
    "A": ("A(ω)", INVERSE),
    "Sigma": ("Σ(ω)", ENERGY),
    "ImG": ("Im G(iωₙ)", INVERSE),
    "U": ("U", ENERGY),
    "U_between": ("U′", ENERGY),
    "J": ("J", ENERGY),
    "temperature": ("T", ENERGY),
    "beta": ("β", INVERSE),
    "kelvin": ("T", "K"),
    "mu": ("μ", ENERGY),
    "field": ("h", ENERGY),
    "bias": ("bias", ENERGY),
    "hopping": ("hopping", ENERGY),
    "crystal_field": ("crystal field", ENERGY),
    "spin_orbit": ("λ", ENERGY),
    "lattice.t": ("t", ENERGY),
    "lattice.t_prime": ("t′", ENERGY),
    "lattice.t_perp": ("t⊥", ENERGY),
    "lattice.hybridization": ("V", ENERGY),
    "bath.gamma": ("Γ", ENERGY),
    "bath.width": ("bath width", ENERGY),
    "bath.center": ("bath center", ENERGY),
    "bath.mu": ("bath μ", ENERGY),
    "bath.voltage": ("voltage", ENERGY),
    "bath.temperature": ("bath T", ENERGY),
    "dynamics.amplitude": ("amplitude", ENERGY),
    "dynamics.frequency": ("Ω", ENERGY),
    "dynamics.duration": ("duration", INVERSE),
    "drives": ("drive", ENERGY),
    "filling": ("n", ""),
    "occupation": ("n", ""),
    "occupations": ("n per spin", ""),
    "band_filling": ("n of the band", ""),
    "cell_filling": ("electrons in the cell", ""),
    "double_occupancy": ("⟨n↑n↓⟩", ""),
    "magnetization": ("m", ""),
    "charge_order": ("δn", ""),
    "Z": ("Z", ""),
    "A0": ("A(0)", INVERSE),
    "ImG0": ("Im G(iω₀)", INVERSE),
    "kinetic_energy": ("kinetic energy", ENERGY),
    "potential_energy": ("potential energy", ENERGY),
    "total_energy": ("total energy", ENERGY),
    "free_energy": ("free energy", ENERGY),
    "entropy": ("entropy", K_B),
    "specific_heat": ("C", K_B),
    "current": ("I", "e·{}/ħ"),
    "conductance": ("dI/dV", "e²/h"),
    "noise": ("noise", "e²·{}/ħ"),
    "heat_current": ("heat current", "{}²/ħ"),
    "resistivity": ("ρ", "ħ/e² · aᵈ⁻²"),
    "thermopower": ("thermopower", K_B + "/|e|"),
    "thermal_conductivity": ("κ", K_B + "·{}/ħ · a²⁻ᵈ"),
    "hall": (r"$R_\mathrm{H}$", "site volume/|e|"),
    "hall_number": (r"$n_\mathrm{H} = 1/R_\mathrm{H}$", "per site"),
    "compressibility": ("dn/dμ", INVERSE),
    "local_susceptibility": (r"$\chi_\mathrm{local}$", INVERSE),
    "uniform_susceptibility": (r"$\chi_\mathrm{uniform}$", INVERSE),
    "staggered_susceptibility": (r"$\chi_\mathrm{staggered}$", INVERSE),
    "nmr_rate": ("NMR rate", INVERSE),
    "spin_static": (r"$\chi_\mathrm{spin}$(ω = 0)", INVERSE),
    "charge_static": (r"$\chi_\mathrm{charge}$(ω = 0)", INVERSE),
    "spin_chi_q": (r"$\chi_\mathrm{spin}$(q)", INVERSE),
    "charge_chi_q": (r"$\chi_\mathrm{charge}$(q)", INVERSE),
    "spin_chi_q_peak": (r"$\chi_\mathrm{spin}$(peak)", INVERSE),
    "charge_chi_q_peak": (r"$\chi_\mathrm{charge}$(peak)", INVERSE),
}
# A column may qualify a known name, as site_2_filling, final_current and Z_1_up do.
QUALIFIED = re.compile(r"((?:site_\d+_|bath_\d+_|final_)*)(.+?)(?:_(\d))?(?:_(up|down))?")
ARROWS = {"up": "↑", "down": "↓"}
OWN_UNIT = "energy"  # results have whatever unit the config's energies have
INVISIBLE = 1e-3  # of a curve's height
ROUNDING = 1e-7  # a smaller share of a quantity is no difference


def lattice_table(details: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the table [lattice] of the config in a result's details, or an empty one."""
    return json.loads(details.get("config", "{}")).get("lattice", {})


def energy_unit(details: Mapping[str, Any]) -> str:
    """Returns the name of the energies' unit: "t" if the result's config sets the hopping to 1."""
    hopping = lattice_table(details).get("t")
    if isinstance(hopping, list):
        return "t₁" if hopping[0] == 1 else OWN_UNIT
    return "t" if hopping == 1 else OWN_UNIT


def symbol(name: str) -> str:
    """Returns the symbol of a config key or a column, or its own words if it has none."""
    return _symbol_and_unit(name)[0]


def label(name: str, unit: str, inverse: bool = False) -> str:
    """Returns an axis label: a name's symbol and unit, or those of a susceptibility's inverse."""
    text, own_unit = _symbol_and_unit(name)
    if inverse:
        text, own_unit = f"1/{text}", ENERGY
    return f"{text}  [{own_unit.replace(ENERGY, unit)}]" if own_unit else text


def _symbol_and_unit(name: str) -> tuple[str, str]:
    """Returns a name's entry in ``SYMBOLS``. A key such as bath.1.mu gets its number behind it."""
    *tables, key = name.removeprefix("model.").split(".")
    if tables:
        text, unit = SYMBOLS.get(f"{tables[0]}.{key}", (key.replace("_", " "), ""))
        return " ".join([text, *filter(str.isdigit, tables)]), unit
    match = QUALIFIED.fullmatch(key)
    if not match or match[2] not in SYMBOLS:
        return key.replace("_", " "), ""
    before, known, orbital, spin = match.groups()
    text, unit = SYMBOLS[known]
    after = ([f"orbital {orbital}"] if orbital else []) + ([ARROWS[spin]] if spin else [])
    return before.replace("_", " ") + ", ".join([text, *after]), unit


def are_alike(values: Array, errors: Array) -> bool:
    """Returns whether the entries along the first axis agree within errors, where known."""
    slack = np.nan_to_num(errors, posinf=0) + ROUNDING * np.nan_to_num(np.abs(values)).max(
        initial=0
    )
    return not np.any((values - slack).max(axis=0) > (values + slack).min(axis=0))


def distinct_flavours(values: Array, errors: Array | None = None) -> list[tuple[int, int, str]]:
    """Returns the spin, orbital and name of each curve that differs from all before it.

    ``values`` are indexed (spin, point, orbital). A name has the orbitals, counted from 1, or the
    spin only if the curves differ in that: by more than any ``errors``, or else visibly.
    """
    if errors is None:
        errors = INVISIBLE * np.nan_to_num(np.abs(values)).max()
    errors = np.broadcast_to(errors, values.shape)
    by_orbital = np.moveaxis(values, 2, 0), np.moveaxis(errors, 2, 0)
    groups: list[list[int]] = []
    for orbital in range(values.shape[2]):
        for group in groups:
            if are_alike(*(part[[group[0], orbital]] for part in by_orbital)):
                group.append(orbital)
                break
        else:
            groups.append([orbital])
    arrows = [""] if are_alike(values, errors) else ARROWS.values()
    found = []
    for group in groups:
        numbers = ", ".join(str(orbital + 1) for orbital in group)
        name = "" if len(groups) == 1 else f"orbital{'s' if len(group) > 1 else ''} {numbers}"
        found += [(spin, group[0], f"{name} {arrow}".strip()) for spin, arrow in enumerate(arrows)]
    return found
