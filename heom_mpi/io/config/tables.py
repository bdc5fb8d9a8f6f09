"""Read a config's tables, with the keys that ``--set`` or a sweep overrides."""

import copy
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.io.config import schema
from heom_mpi.io.config.consistency import TEMPERATURES, checked_tables
from heom_mpi.io.config.fingerprint import data_files, physics_of
from heom_mpi.io.formats.text import read_text

MOST_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class Config:
    """A config, with its ``name`` for messages and the ``folder`` from which it names files.

    ``raw`` has its tables as they were written. ``tables`` has them checked and with their
    defaults, and has a list under "bath".
    """

    name: str
    folder: Path
    raw: dict[str, Any]
    tables: dict[str, Any]

    @classmethod
    def read(cls, path: Path, overrides: Sequence[str] = ()) -> "Config":
        """Returns the config in a TOML file, with ``overrides`` of the form table.key=value."""
        raw = read_toml(path)
        with errors_in(str(path)):
            for override in overrides:
                key, equals, value = override.partition("=")
                if not equals:
                    raise InputError(f"--set {override}: expected table.key=value")
                assign(raw, key.strip(), _toml_value(value.strip()))
        return cls.of(raw, str(path), path.resolve().parent)

    @classmethod
    def of(cls, raw: Mapping[str, Any], name: str, folder: Path) -> "Config":
        """Returns the checked config of these tables.

        One with a sweep gets no ``tables``. It is checked point by point, since the sweep may
        supply keys.
        """
        with errors_in(name):
            tables = {} if "sweep" in raw else checked_tables(raw, folder)
        return cls(name=name, folder=folder, raw=copy.deepcopy(dict(raw)), tables=tables)

    @property
    def settings(self) -> Settings:
        """Returns the solver's settings, from the ``[solver]`` table."""
        return Settings(**self.tables.get("solver", {}))

    def path(self, text: str) -> Path:
        """Returns the path of a file that the config names, which may start with ~."""
        return self.folder / Path(text).expanduser()

    def inputs(self) -> list[Path]:
        """Returns the config's own file and every file that its run reads."""
        return [Path(self.name), *data_files(self.tables, self.folder).values()]

    def physics(self) -> dict[str, Any]:
        """Returns every key that decides the result. A file counts by its content."""
        return physics_of(self.tables, self.folder)


def loop_tolerance(tables: Mapping[str, Any]) -> float:
    """Returns the dmft.tolerance of a lattice's tables, which by default is half the accuracy."""
    return float(tables["dmft"].get("tolerance", tables["solver"]["accuracy"] / 2))


def read_toml(path: Path) -> dict[str, Any]:
    """Returns the tables of a TOML file, in which a non-breaking space counts as a space."""
    try:
        return tomllib.loads(read_text(path, MOST_BYTES).replace("\u00a0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from None


def _toml_value(text: str) -> Any:
    """Returns a TOML value, or else the text itself, so that names and paths need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def assign(raw: dict[str, Any], dotted: str, value: Any) -> None:
    """Sets ``table.key`` in a config's raw tables, or ``bath.N.key`` for the bath N, from 0.

    Without a number, the key is set in every bath. ``dynamics.drive.N.key`` is alike.
    """
    parts = dotted.split(".")
    if dotted.startswith(f"{schema.DRIVE}."):
        raw = raw.setdefault(parts.pop(0), {})
        if not isinstance(raw, dict):
            raise InputError("dynamics: must be a table, written [dynamics]")
    most_parts = 3 if parts[0] in ("bath", "drive") else 2
    if not parts[0] or not 2 <= len(parts) <= most_parts:
        raise InputError(f"{dotted}: expected table.key, such as model.U")
    table, *number, key = parts
    entries = raw.setdefault(table, {})
    entries = entries if isinstance(entries, list) else [entries]
    if number:
        if number[0] not in map(str, range(len(entries))):
            raise InputError(f"{dotted}: there are {len(entries)} {table}s, counted from 0")
        entries = [entries[int(number[0])]]
    for entry in entries:
        if not isinstance(entry, dict):
            raise InputError(f"{table}: must be a table, written [{table}]")
        if table == "model" and key in TEMPERATURES:  # spellings of one number
            for spelling in TEMPERATURES:
                entry.pop(spelling, None)
        entry[key] = value
