"""Which key of a sweep runs along a figure's axis, and which ones tell its curves apart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.app.batch.collection import SweepTable
from heom_mpi.app.batch.sweep import follows
from heom_mpi.app.batch.thermodynamics import TEMPERATURE_KEYS
from heom_mpi.errors import InputError
from heom_mpi.io.config import schema
from heom_mpi.results.labels import OWN_UNIT, energy_unit, symbol
from heom_mpi.results.panels import plain


@dataclass(frozen=True, eq=False)
class Layout:
    """A sweep's ``table``, with the column ``x`` along the horizontal axis.

    Each curve runs along the swept key ``leading``, which is x itself or the key that moves x most.
    """

    table: SweepTable
    x: str
    leading: str

    @classmethod
    def of(cls, table: SweepTable, x: str | None) -> "Layout":
        """Returns the layout for a user's ``--x``, or along the first key that varies.

        A key may go without its table's name, and a sweep in beta or kelvin has a temperature too.
        """
        keys, columns, results = table
        if x is None:
            first = next((key for key in keys if len(set(columns[key])) > 1), keys[0])
            return cls(table, first, first)
        named = [key for key in keys if key in (x, f"model.{x}")]
        named = named or [key for key in keys if key.endswith(f".{x}")]
        if len(named) > 1:
            raise InputError(f"--x {x}: may be {' or '.join(named)}; write one of them")
        if named:
            return cls(table, named[0], named[0])
        if TEMPERATURE_KEYS.intersection(keys) and x in ("temperature", "model.temperature"):
            found = np.full(len(columns["point"]), np.nan)
            found[list(results)] = [r.observables["temperature"] for r in results.values()]
            x = "model.temperature"
            table = table._replace(columns=columns | {x: found})
        require_column("--x", x, table)
        return max((cls(table, x, key) for key in keys), key=cls._reach)

    def _reach(self) -> float:
        """Returns how far x moves along a curve, on average."""
        lines = [self.columns[self.x][rows] for rows in self.families]
        return float(np.mean([np.nansum(np.abs(np.diff(line))) for line in lines]))

    @property
    def columns(self) -> dict[str, Array]:
        """Returns the table's columns."""
        return self.table.columns

    @cached_property
    def unit(self) -> str:
        """Returns the name of the energies' unit, if all points have the same."""
        units = {energy_unit(result.details) for result in self.table.results.values()}
        return units.pop() if len(units) == 1 else OWN_UNIT

    @cached_property
    def other_keys(self) -> list[str]:
        """Returns the keys that tell the curves apart: none that is fixed by one before it."""
        kept = [self.leading]
        for key in self.table.keys:
            if not any(follows(self.columns[key], self.columns[known]) for known in kept):
                kept.append(key)
        return kept[1:]

    @cached_property
    def families(self) -> list[IntArray]:
        """Returns the rows of each curve, in the order in which its line joins them.

        A chain that turns back stays in the order of its solving.
        """
        grouped: dict[tuple[Any, ...], list[int]] = {}
        for row in range(len(self.columns["point"])):
            values = tuple(self.columns[key][row] for key in self.other_keys)
            grouped.setdefault(values, []).append(row)
        along = self.columns[self.leading]
        return [
            np.array(rows)[np.argsort(along[rows])]
            if is_numeric(along) and len(set(along[rows])) == len(rows)
            else np.array(rows)
            for rows in grouped.values()
        ]

    def name_of(self, row: int, keys: Sequence[str]) -> str:
        """Returns a row's values of these keys as a legend shows them, such as "U = 4"."""
        named = [(key, value_text(self.columns[key][row])) for key in keys]
        return ", ".join(
            f"sweep {text}" if key == "direction" else f"{symbol(key)} = {text}"
            for key, text in named
        )


def require_column(option: str, name: str, table: SweepTable) -> None:
    """Raises an ``InputError`` unless an option names a column of numbers."""
    numeric = [name for name, column in table.columns.items() if is_numeric(column)]
    if name not in numeric:
        raise InputError(f"{option} {name}: no such column; {schema.suggestion(name, numeric)}")


def is_numeric(column: Array) -> bool:
    """Returns whether a column holds numbers."""
    return column.dtype.kind in "if"


def value_text(value: Any) -> str:
    """Returns a key's value as short text. A number that a range has made is rounded."""
    if not isinstance(value, float):
        return plain(str(value))
    return f"{value:.6g}" if float(f"{value:.6g}") == value else f"{value:.3g}"


def is_logarithmic(column: Array, forced: bool = False) -> bool:
    """Returns whether a key's values are far more evenly spaced in their logarithm.

    Within a decade they must be nearly geometric, since a linear axis shows any other list well.
    A user's wish is ``forced``, and holds for any positive values.
    """
    if not is_numeric(column) or np.any(column <= 0):
        return False
    values = np.unique(column[np.isfinite(column)])
    if len(values) < 3 or forced:
        return forced and len(values) > 1
    linear, logarithmic = (s.std() / s.mean() for s in (np.diff(values), np.diff(np.log(values))))
    return bool(logarithmic < linear / (2 if values[-1] >= 10 * values[0] else 10))


def evenly_chosen(items: Sequence[Any], most: int) -> list[Any]:
    """Returns at most so many of the items, at one stride from the first, and then the last."""
    last = len(items) - 1
    stride = max(1, math.ceil(last / (most - 1)))
    return [items[place] for place in range(0, last - (stride - 1) // 2, stride)] + [*items[last:]]
