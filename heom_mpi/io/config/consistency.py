"""Check a config's keys against each other, and fill in their defaults."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi.errors import InputError
from heom_mpi.io.config import schema
from heom_mpi.io.config.dynamics import checked_dynamics
from heom_mpi.io.formats.wannier import has_spinors
from heom_mpi.linalg import compiled
from heom_mpi.physics.model.local import MAX_ORBITALS, checked_between, require_t2g

MOST_BATHS = 64  # each is fitted by itself, and adds its own modes to the hierarchy
TEMPERATURES = ("temperature", "beta", "kelvin")
BOLTZMANN = 8.617333262e-5  # eV / K
BY_SITE_KEYS = ("U", "J", "double_counting")  # of [model]; may be lists with one entry per site
CELL_KEYS = ("cell_filling", "double_counting", "double_counting_from")  # of [model]
BETWEEN_KEYS = ("hopping", "U_between")  # of [model]; between the orbitals of one impurity
DEFAULTS: dict[str, dict[str, Any]] = {
    "model": {"field": 0.0, "orbitals": 1, "J": 0.0, "interaction": "kanamori"},
    "lattice": {"kind": "bethe", "order": "paramagnetic"},
    "dmft": {"start": "metal", "max_iterations": 200},
    "solver": {"accuracy": 1e-3, "lorentzians": "skew"},
    "response": {},
    "dynamics": {"time_steps": 200, "initial": "steady"},
}


def checked_tables(raw: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Returns the tables with their defaults. Files are named from the ``folder``."""
    for name, value in raw.items():
        if name not in schema.SCHEMA:
            homes = [table for table, keys in schema.SCHEMA.items() if name in keys]
            if homes and not isinstance(value, dict):
                raise InputError(f"{name}: belongs under a [{homes[0]}] line")
            schema.require_known_table(name)
    tables: dict[str, Any] = {
        name: DEFAULTS[name] | schema.parse_table(name, raw.get(name, {}))
        for name in schema.SCHEMA
        if name not in ("bath", "solver")
    }
    if ("lattice" in raw) == ("bath" in raw):
        raise InputError(
            "needs either [lattice], for DMFT, or [bath], for one impurity, but not both"
        )
    lattice = tables["lattice"]
    may_have_spinors = (
        lattice["kind"] == "wannier90" and "file" in lattice and "spinors" not in lattice
    )
    if may_have_spinors and has_spinors(folder / Path(lattice["file"]).expanduser()):
        lattice["spinors"] = True
    _check_sites(tables["model"], lattice, "orbitals" in raw.get("model", {}))
    _check_model(tables["model"])
    tables["solver"] = checked_solver(raw.get("solver", {}))
    _check_response(tables["response"], is_lattice="lattice" in raw)
    dynamics = tables.pop("dynamics")
    if "dynamics" in raw:
        tables["dynamics"] = checked_dynamics(dynamics, "lattice" in raw)
    if "lattice" in raw:
        _check_lattice(lattice, tables["model"])
        return tables
    del tables["lattice"], tables["dmft"]
    entries = raw["bath"] if isinstance(raw["bath"], list) and raw["bath"] else [raw["bath"]]
    if len(entries) > MOST_BATHS:
        raise InputError(f"bath: there are {len(entries)} baths, and the limit is {MOST_BATHS}")
    if "bias" in tables["model"] and len(entries) != 2:
        raise InputError(
            f"model.bias: needs two baths, not {len(entries)}; give each bath a voltage instead"
        )
    tables["bath"] = [checked_bath(entry) for entry in entries]
    return tables


def _check_response(response: dict[str, Any], is_lattice: bool) -> None:
    """Checks that ``[response]`` asks for something, and that its quantities fit the problem."""
    if response and not {"susceptibilities", "quantities", "q"} & set(response):
        raise InputError("response: needs susceptibilities, quantities or q")
    if "q" in response and not is_lattice:
        raise InputError("response.q: needs a [lattice]")
    if "q_points" in response and not isinstance(response.get("q"), str):
        raise InputError('response.q_points: needs q = "path" or q = "grid"')
    known = schema.LATTICE_QUANTITIES if is_lattice else schema.DOT_QUANTITIES
    for name in response.get("quantities", ()):
        if name not in known:
            needed = "one impurity in a [bath]" if is_lattice else "a [lattice]"
            raise InputError(f'response.quantities: "{name}" needs {needed}')


def _check_lattice(lattice: dict[str, Any], model: dict[str, Any]) -> None:
    """Checks the keys of ``[lattice]`` against its kind and its order, and sets a missing ``t``."""
    schema.check_kind("lattice", lattice, schema.LATTICE_KINDS, ("order", "hybridization"))
    if lattice["kind"] not in ("dos", "wannier90"):
        lattice.setdefault("t", 1.0)
    for key in schema.HOPPING_KEYS:
        if isinstance(lattice.get(key), list) and len(lattice[key]) != model["orbitals"]:
            raise InputError(
                f"lattice.{key}: needs one number, or one for each of the {model['orbitals']} "
                "orbital(s) of model.orbitals"
            )
    for key in (*BETWEEN_KEYS, "bias"):
        if key in model:
            raise InputError(f"model.{key}: needs one impurity in a [bath], not a [lattice]")
    if lattice["order"] == "neel" and model["field"]:
        raise InputError("model.field: a uniform field on the Néel state is not supported")
    if lattice.get("spinors") and lattice["order"] != "paramagnetic":
        raise InputError(
            "lattice.order: magnetic order or charge order of spinors is not supported"
        )
    if model.get("spin_orbit") and (lattice["order"] != "paramagnetic" or "spins" in lattice):
        raise InputError(
            "model.spin_orbit: magnetic order or charge order with it is not supported"
        )
    if "hybridization" in lattice:
        _check_hybridization(lattice, model)


def _check_hybridization(lattice: dict[str, Any], model: dict[str, Any]) -> None:
    """Checks that a periodic Anderson model has one orbital, one band, and no keys of a cell."""
    has_sites = any(lattice.get(key) for key in ("sites", "spins", "spinors"))
    if model["orbitals"] > 1 or lattice["kind"] == "t2g" or has_sites:
        raise InputError(
            "lattice.hybridization: joins one orbital to one band; give a larger model as a "
            "Wannier file, with lattice.sites"
        )
    has_lists = isinstance(model["U"], list) or isinstance(model["J"], list)
    if has_lists or any(key.startswith("double_counting") for key in model):
        raise InputError(
            "lattice.hybridization: takes one U and no model.double_counting; the orbital's level "
            "is model.crystal_field"
        )
    if model.get("cell_filling", 0) >= 4:
        raise InputError(
            f"model.cell_filling: {model['cell_filling']:g} is unreachable, with 4 spin-orbitals"
        )


def checked_bath(entry: Any) -> dict[str, Any]:
    """Returns one ``[bath]`` table with its kind, after checking that all its keys apply."""
    bath = schema.parse_table("bath", entry)
    bath = {"kind": "file" if "file" in bath else "lorentzian"} | bath
    schema.check_kind("bath", bath, schema.BATH_KINDS, ("mu", "temperature", "voltage", "orbitals"))
    on_matsubara = bath.get("axis", "real") != "real"
    of_other_axis = ("quantity", "steps", "mirror", "outside") if on_matsubara else ("noise",)
    for key in of_other_axis:
        if key in bath:
            raise InputError(f'bath.{key}: does not apply to axis = "{bath.get("axis", "real")}"')
    return bath


def _check_sites(model: dict[str, Any], lattice: dict[str, Any], has_orbitals: bool) -> None:
    """Checks the keys that concern sites, and sets a missing ``orbitals`` to the largest site's."""
    by_site = {f"model.{key}": model.get(key) for key in BY_SITE_KEYS}
    by_site["lattice.spins"] = lattice.get("spins")
    lists = {key: value for key, value in by_site.items() if isinstance(value, list)}
    if lattice["kind"] != "wannier90":
        of_cells = () if "hybridization" in lattice else CELL_KEYS
        for key in (*lists, *(f"model.{key}" for key in of_cells if key in model)):
            what = "a list, with an entry for each site, " if key in lists else ""
            raise InputError(f'{key}: {what}needs a lattice of kind = "wannier90"')
        return
    sites = lattice.get("sites", [[]])
    per_orbital = 2 if lattice.get("spinors") else 1
    for key, values in lists.items():
        if len(values) != len(sites):
            raise InputError(f"{key}: has {len(values)} entries, for {len(sites)} site(s)")
    largest = max(map(len, sites))
    if largest > MAX_ORBITALS * per_orbital:
        raise InputError(
            f"lattice.sites: a site with {largest} functions is too large; the limit is "
            f"{MAX_ORBITALS} orbitals, and functions on no site have no interaction"
        )
    if not has_orbitals:
        model["orbitals"] = max(1, largest // per_orbital)
    if "double_counting_from" in model and not isinstance(model.get("double_counting"), str):
        raise InputError("model.double_counting_from: needs a formula as model.double_counting")
    if "spins" in lattice and (lattice["order"] != "paramagnetic" or lattice.get("spinors")):
        raise InputError("lattice.spins: goes with neither lattice.order nor lattice.spinors")


def _check_model(model: dict[str, Any]) -> None:
    """Checks the keys of ``[model]`` together, and turns beta or kelvin into ``temperature``."""
    for keys in (("mu", "filling", "cell_filling"), TEMPERATURES):
        given = [key for key in keys if key in model]
        if len(given) > 1:
            raise InputError("model.{} and model.{}: give only one of them".format(*given))
    if "beta" in model:
        model["temperature"] = 1 / model.pop("beta")
    if "kelvin" in model:
        model["temperature"] = BOLTZMANN * model.pop("kelvin")
    for key in ("U", "temperature"):
        if key not in model:
            raise InputError(f"model.{key}: is missing")
    orbitals = model["orbitals"]
    if not 0 < model.get("filling", 1) < 2 * orbitals:
        raise InputError(
            f"model.filling: {model['filling']:g} is unreachable; at T > 0 the filling of "
            f"{orbitals} orbital(s) lies strictly between 0 and {2 * orbitals}"
        )
    if "crystal_field" in model and len(model["crystal_field"]) != orbitals:
        raise InputError(
            f"model.crystal_field: needs one value for each of the {orbitals} orbital(s)"
        )
    if model.get("spin_orbit"):
        require_t2g("model.spin_orbit", orbitals)
    for key in BETWEEN_KEYS:
        if key in model:
            checked_between(f"model.{key}", model[key], orbitals)
    if np.any(model["J"]) and orbitals == 1:
        raise InputError("model.J: has no effect on one orbital; set model.orbitals")


def checked_solver(entry: Any) -> dict[str, Any]:
    """Returns the ``[solver]`` table with its defaults, after checking its keys together."""
    solver = DEFAULTS["solver"] | schema.parse_table("solver", entry)
    if "level" in solver and "cap" in solver:
        raise InputError("solver.level and solver.cap: give only one of them")
    if solver.get("truncation") == "effect":
        if "level" in solver or "cap" in solver:
            raise InputError('solver.truncation: "effect" does not go with a fixed level or cap')
        if not compiled.is_built():
            raise InputError(f'solver.truncation: "effect" is not available: {compiled.MISSING}')
    return solver
