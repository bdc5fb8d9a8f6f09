"""Every config key, and the values that it takes."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from heom_mpi.errors import InputError
from heom_mpi.io.formats.wannier_cell import checked_cell
from heom_mpi.physics.model.double_counting import FORMULAS
from heom_mpi.physics.model.local import MAX_ORBITALS

Parser = Callable[[Any], Any]  # returns a value in its normal form, or raises an InputError
MOST_ENTRIES = 200  # of a list
MOST_WAVE_VECTORS = 1000  # in a list, on a path, or along one axis of a grid
LARGEST = 1e12  # energies beyond this, or below its inverse, are taken for typos


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns "did you mean ...?" with the nearest known name, or else lists all of them."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower, 1, 0.6)
    if close:
        return f"did you mean {by_lower[close[0]]}?"
    return f"known: {', '.join(by_lower.values())}"


def number(lowest: float = -LARGEST, highest: float = LARGEST) -> Parser:
    """Returns the parser of a finite real number from ``lowest`` to ``highest``."""

    def parse(value: Any) -> float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"must be a number, not {value!r}")
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"must be a finite number, not {value}".replace("nan", "NaN"))
        if lowest > 0 and value <= 0:
            raise InputError(f"must be positive, not {value}")
        if lowest == 0 and value < 0:
            raise InputError(f"must not be negative, but is {value}")
        if not lowest <= value <= highest:  # type: ignore[operator]
            raise InputError(f"must be between {lowest:g} and {highest:g}, not {value}")
        return float(value)

    return parse


def whole(lowest: int, highest: int) -> Parser:
    """Returns the parser of an integer from ``lowest`` to ``highest``; 3.0 counts as 3."""

    def parse(value: Any) -> int:
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        if (
            isinstance(value, bool)
            or not isinstance(value, Integral)
            or not lowest <= int(value) <= highest
        ):
            raise InputError(f"must be a whole number from {lowest} to {highest}, not {value!r}")
        return int(value)

    return parse


def choice(*names: str) -> Parser:
    """Returns the parser of one of these names, in any case, and with é taken for e."""

    def parse(value: Any) -> str:
        name = text(value).strip().lower().replace("é", "e")
        if name not in names:
            raise InputError(f"{value!r} is unknown; {suggestion(name, names)}")
        return name

    return parse


def text(value: Any) -> str:
    """Returns a text or a path as a string, which is not empty and has no null character."""
    value = value.__fspath__() if hasattr(value, "__fspath__") else value
    if not isinstance(value, str) or not value or "\0" in value:
        raise InputError(f"must be text in quotes, not {value!r}")
    return value


def flag(value: Any) -> bool:
    """Returns a truth value as a bool, and refuses numbers and texts."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"must be true or false, not {value!r}")
    return bool(value)


def several(parser: Parser, most: int = MOST_ENTRIES) -> Parser:
    """Returns the parser of a list of 1 to ``most`` entries; a lone value is a list of one."""

    def parse(value: Any) -> list[Any]:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        items = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
        if not 1 <= len(items) <= most:
            raise InputError(f"must have 1 to {most} entries, not {len(items)}")
        return [parser(item) for item in items]

    return parse


def one_or_each(parser: Parser) -> Parser:
    """Returns the parser of one value for all sites or orbitals, or of a list with one for each."""

    def parse(value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            return several(parser)(value)
        return parser(value)

    return parse


def between_orbitals(value: Any) -> Any:
    """Returns one number, or a matrix as the list of its rows."""
    if isinstance(value, list | tuple | np.ndarray):
        return several(several(number(), MAX_ORBITALS), MAX_ORBITALS)(value)
    return number()(value)


def orbitals(value: Any) -> list[int]:
    """Returns the numbers of distinct orbitals, counted from 1."""
    listed: list[int] = several(whole(1, MAX_ORBITALS), MAX_ORBITALS)(value)
    if len(set(listed)) < len(listed):
        raise InputError(f"names an orbital twice: {listed}")
    return listed


def double_counting(value: Any) -> Any:
    """Returns the name of a formula, or V_dc as a number or as a list by sites."""
    return choice(*FORMULAS)(value) if isinstance(value, str) else one_or_each(number())(value)


def complex_pair(value: Any) -> list[float]:
    """Returns [Re, Im], from a complex number, a real one, or such a pair."""
    parts = [value.real, value.imag] if isinstance(value, complex) else several(number(), 2)(value)
    if len(parts) == 1:
        parts.append(0.0)
    return [number()(part) for part in parts]


def sites(value: Any) -> list[list[int]]:
    """Returns a list for each site, with the numbers of its Wannier functions from 1."""
    listed = several(lambda site: site)(value)
    if not all(isinstance(site, list | tuple | np.ndarray) for site in listed):
        raise InputError(f"must be one list for each site, such as [[1], [2]], not {value!r}")
    return [several(whole(1, 1000))(site) for site in listed]


def blocks(value: Any) -> dict[str, list[int]]:
    """Returns the spin-orbitals of each block of an archive, by its name and counted from 1."""
    if not isinstance(value, dict):
        raise InputError(f"must be a table, such as {{up_0 = [1, 3], ...}}, not {value!r}")
    return {text(name): several(whole(1, 2 * MAX_ORBITALS))(own) for name, own in value.items()}


def cell(value: Any) -> list[list[float]]:
    """Returns three independent lattice vectors, as rows."""
    return checked_cell(several(several(number(), 3), 3)(value)).tolist()


def centers(value: Any) -> list[list[float]]:
    """Returns one position for each Wannier function, in lattice vectors."""
    rows = several(several(number(), 3))(value)
    if any(len(row) != 3 for row in rows):
        raise InputError("needs three numbers for each function, such as [[0, 0, 0], [0.5, 0, 0]]")
    return rows


def wave_vectors(value: Any) -> str | list[list[float]]:
    """Returns "path", "grid", or a list of wave vectors with up to three numbers each."""
    if isinstance(value, str):
        return choice("path", "grid")(value)
    listed = several(lambda point: point, MOST_WAVE_VECTORS)(value)
    if not all(isinstance(point, list | tuple | np.ndarray) for point in listed):
        raise InputError('must be "path", "grid", or a list such as [[0, 0], [0.5, 0.5]]')
    points = [several(number(-1e3, 1e3), 3)(point) for point in listed]
    if len(set(map(len, points))) > 1:
        raise InputError("all wave vectors must have the same number of entries")
    return points


def start(value: Any) -> str:
    """Returns one of NAMED_STARTS, or else the text as it is, which names a file."""
    name = text(value).strip().lower()
    return name if name in NAMED_STARTS else text(value)


def initial(value: Any) -> str | list[float]:
    """Returns "steady", "empty", or a flat list of occupations; those of a spin may form a row."""
    if isinstance(value, str):
        return str(choice("steady", "empty")(value))
    rows = several(several(number(0, 1), 2 * MAX_ORBITALS), 2 * MAX_ORBITALS)(value)
    if len(rows) != 2 and max(map(len, rows)) > 1:
        raise InputError("must be one list of occupations, or a list for each of the two spins")
    return [occupation for row in rows for occupation in row]


def drive_key(value: Any) -> str:
    """Returns what a drive acts on, without any "model." in front."""
    name = text(value).strip().removeprefix("model.")
    if of_bath := re.fullmatch(r"bath\.([0-9]{1,3})\.voltage", name):
        return f"bath.{int(of_bath[1])}.voltage"
    known = ("bias", "mu", "field", "U")
    if name not in known:
        raise InputError(
            f"{value!r} cannot be driven; {suggestion(name, [*known, 'bath.0.voltage'])}"
        )
    return name


POSITIVE = number(1 / LARGEST)
SPIN_ORDER = choice("alternating", "up_first")
NAMED_STARTS = ("metal", "insulator", "lorentzian")
TABLE_KEYS = {"file": text, "columns": several(whole(1, 1000), 73), "steps": flag, "mirror": flag}
EXPONENT_KEYS = ("ck_plus", "vk_plus", "ck_minus", "vk_minus")
STAGGERED = ("neel", "charge")  # the orders that have two sublattices
HOPPING_KEYS = ("t", "t_prime", "t_perp")  # may be lists with one entry per orbital
SHAPE_KEYS = ("gamma", "width", "center")
# The names that response.quantities takes for one impurity, and for a lattice.
LOCAL_QUANTITIES = ("local_susceptibility", "nmr_rate")
DOT_QUANTITIES = ("conductance", "thermopower", "noise", "heat_current", *LOCAL_QUANTITIES)

LATTICE_QUANTITIES: tuple[str, ...] = (
    "resistivity",
    "thermopower",
    "thermal_conductivity",
    "hall",
    "compressibility",
    "uniform_susceptibility",
    "staggered_susceptibility",
    *LOCAL_QUANTITIES,
)
# The keys that each kind takes, the required ones first, and how many of them are required.
LATTICE_KINDS = {
    **dict.fromkeys(("bethe", "hypercubic"), (("t",), 0)),
    **dict.fromkeys(("square", "cubic"), (("t", "t_prime"), 0)),
    "t2g": (HOPPING_KEYS, 0),
    "dos": (tuple(TABLE_KEYS), 1),
    "wannier90": (("file", "sites", "spins", "spinors", "spin_order", "cell", "centers"), 1),
}
BATH_KINDS = {
    **dict.fromkeys(("lorentzian", "semicircle", "flat"), (SHAPE_KEYS, 2)),
    "file": (
        (
            *TABLE_KEYS,
            "quantity",
            "outside",
            "dataset",
            "axis",
            "noise",
            "layout",
            "blocks",
            "spin_order",
            "function",
            "levels",
        ),
        1,
    ),
    "exponents": (EXPONENT_KEYS, 4),
}
DRIVE_SHAPES = {
    "step": (("amplitude",), 1),
    **dict.fromkeys(("ramp", "pulse"), (("amplitude", "duration"), 2)),
    "sine": (("amplitude", "frequency"), 2),
    "table": (("file", "amplitude", "columns"), 1),
}
DRIVE = "dynamics.drive"  # the one table within another; like "bath", it may be a list of tables
DRIVE_KEYS: dict[str, Parser] = {
    "key": drive_key,
    "shape": choice(*DRIVE_SHAPES),
    "amplitude": number(),
    "duration": POSITIVE,
    "frequency": POSITIVE,
    "file": text,
    "columns": several(whole(1, 1000), 2),
}
SCHEMA: dict[str, dict[str, Parser]] = {
    "model": {
        "U": one_or_each(number()),
        "temperature": POSITIVE,
        "beta": POSITIVE,
        "kelvin": POSITIVE,
        "mu": number(),
        "filling": number(),
        "cell_filling": POSITIVE,
        "double_counting": double_counting,
        "double_counting_from": choice("bands", "impurity"),
        "field": number(),
        "orbitals": whole(1, MAX_ORBITALS),
        "J": one_or_each(number()),
        "interaction": choice("kanamori", "density"),
        "crystal_field": several(number(), MAX_ORBITALS),
        "spin_orbit": number(),
        "hopping": between_orbitals,
        "U_between": between_orbitals,
        "bias": number(),
    },
    "lattice": {
        "kind": choice(*LATTICE_KINDS),
        "t": one_or_each(POSITIVE),
        "t_prime": one_or_each(number()),
        "t_perp": one_or_each(number()),
        "order": choice("paramagnetic", "ferromagnetic", *STAGGERED),
        "hybridization": POSITIVE,
        "sites": sites,
        "spins": several(whole(-1, 1)),
        "spinors": flag,
        "spin_order": SPIN_ORDER,
        "cell": cell,
        "centers": centers,
        **TABLE_KEYS,
    },
    "bath": {
        "kind": choice(*BATH_KINDS),
        "gamma": several(number(0)),
        "width": several(POSITIVE),
        "center": several(number()),
        "mu": number(),
        "temperature": POSITIVE,
        "voltage": number(),
        "orbitals": orbitals,
        **TABLE_KEYS,
        "quantity": choice("gamma", "im_delta", "gamma_over_pi"),
        "outside": choice("zero"),
        "dataset": text,
        "axis": choice("real", "matsubara", "time"),
        "layout": choice("matrix", "spins", "orbitals"),
        "blocks": blocks,
        "spin_order": SPIN_ORDER,
        "function": choice("delta", "weiss"),
        "levels": choice("file", "model"),
        "noise": number(0),
        **dict.fromkeys(EXPONENT_KEYS, several(complex_pair)),
    },
    "dmft": {"start": start, "max_iterations": whole(1, 100_000), "tolerance": number(1e-12, 1)},
    "solver": {
        "accuracy": number(1e-12, 0.2),
        "spectrum_accuracy": number(1e-12, 1),
        "resistivity_accuracy": number(1e-6, 1),
        "level": whole(1, 100),
        "cap": number(1, 60),
        "frequencies": whole(2, 100_000),
        "truncation": choice("auto", "effect", "weight"),
        "method": choice("auto", "ksp", "shifted", "projection"),
        "backend": choice("auto", "petsc", "scipy"),
        "lorentzians": choice("skew", "plain"),
        "fit_terms": whole(1, 48),
        "pade_order": whole(1, 200),
        "residual": number(1e-20, 0.1),
        "ranks_per_group": whole(1, 10**6),
        "memory_gb": POSITIVE,
        "max_unknowns": whole(1, 10**12),
        "max_minutes": POSITIVE,
        "warm_start": flag,
    },
    "response": {
        "susceptibilities": several(choice("spin", "charge"), 2),
        "quantities": several(choice(*DOT_QUANTITIES, *LATTICE_QUANTITIES)),
        "accuracy": number(1e-6, 1),
        "q": wave_vectors,
        "q_points": whole(2, MOST_WAVE_VECTORS),
        "max_time": POSITIVE,
        "time_steps": whole(1, 100_000),
    },
    "dynamics": {
        "max_time": POSITIVE,
        "time_steps": whole(1, 100_000),
        "initial": initial,
        "drive": lambda entries: entries,  # each is parsed as a table of its own
    },
}
# Other names that people try, and the key that they mean.
MISTAKEN = {"t": "temperature", "temp": "temperature", "n": "filling", "h": "field", "type": "kind"}


def parse_table(table: str, values: Any) -> dict[str, Any]:
    """Returns a table's values in their normal form. An error starts with its key."""
    if not isinstance(values, dict):
        raise InputError(f"{table}: must be a table, written [{table}]")
    parsed = {}
    for key, value in values.items():
        parser = parser_of(table, key)
        try:
            parsed[key] = parser(value)
        except InputError as error:
            raise InputError(f"{table}.{key}: {error}") from None
    return parsed


def check_kind(
    name: str,
    table: dict[str, Any],
    kinds: Mapping[str, tuple[tuple[str, ...], int]],
    common: tuple[str, ...],
    by: str = "kind",
) -> None:
    """Refuses a key that the table's kind does not take, or the lack of one that it needs."""
    keys, required = kinds[table[by]]
    for key in table:
        if key not in (*keys, *common, by):
            raise InputError(f'{name}.{key}: does not apply to {by} = "{table[by]}"')
    for key in keys[:required]:
        if key not in table:
            raise InputError(f'{name}.{key}: is missing; {by} = "{table[by]}" needs it')


def require_known_table(table: str) -> None:
    """Refuses a table that is not in the schema, and suggests one that is."""
    if table not in SCHEMA:
        raise InputError(f"{table}: unknown table; {suggestion(table, [*SCHEMA, 'sweep'])}")


def parser_at(dotted: str) -> Parser:
    """Returns the parser of a key such as model.U, bath.1.mu or dynamics.drive.0.amplitude."""
    table = DRIVE if dotted.startswith(f"{DRIVE}.") else dotted.partition(".")[0]
    return parser_of(table, dotted.rpartition(".")[2])


def parser_of(table: str, key: str) -> Parser:
    """Returns the parser of a key; refuses an unknown key, and says which may be meant."""
    require_known_table(table.removesuffix(".drive"))
    tables = SCHEMA | {DRIVE: DRIVE_KEYS}
    keys = tables[table]
    if key in keys:
        return keys[key]
    meant = MISTAKEN.get(str(key).lower(), "")
    if meant in keys and str(key).lower() not in keys:
        raise InputError(f"{table}.{key}: unknown key; did you mean {meant}?")
    if homes := [name for name, known in tables.items() if key in known]:
        raise InputError(f"{table}.{key}: unknown key here; it belongs in [{homes[0]}]")
    raise InputError(f"{table}.{key}: unknown key; {suggestion(str(key), keys)}")
