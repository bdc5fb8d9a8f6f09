"""Which key of a sweep runs along a figure's axis, and which ones tell its curves apart."""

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

    Each curve runs along the swept key ``leading``, which is x itself unless x is a result.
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
        leading = next((key for key in keys if len(set(columns[key])) > 1), keys[0])
        if x is None:
            return cls(table, leading, leading)
        named = [x] if x in columns else [key for key in keys if key.endswith(f".{x}")]
        thermal = TEMPERATURE_KEYS.intersection(keys)
        if not named and thermal and x in ("temperature", "model.temperature"):
            found = np.full(len(columns["point"]), np.nan)
            found[list(results)] = [r.observables["temperature"] for r in results.values()]
            table = table._replace(columns=columns | {"model.temperature": found})
            return cls(table, "model.temperature", thermal.pop())
        if len(named) != 1 or not (named[0] in keys or is_numeric(columns[named[0]])):
            known = [name for name in columns if is_numeric(columns[name])]
            advice = (
                f"write {' or '.join(named)}" if len(named) > 1 else schema.suggestion(x, known)
            )
            raise InputError(f"--x {x}: is not one swept key or column of numbers; {advice}")
        return cls(table, named[0], named[0] if named[0] in keys else leading)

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


def is_numeric(column: Array) -> bool:
    """Returns whether a column holds numbers."""
    return column.dtype.kind in "if"


def value_text(value: Any) -> str:
    """Returns a key's value as short text. A number that a range has made is rounded."""
    if not isinstance(value, float):
        return plain(str(value))
    return f"{value:.6g}" if float(f"{value:.6g}") == value else f"{value:.3g}"


def is_logarithmic(column: Array) -> bool:
    """Returns whether a key's values are far more evenly spaced in their logarithm.

    Within a decade they must be nearly geometric, since a linear axis shows any other list well.
    """
    values = np.unique(column)
    if not is_numeric(values) or len(values) < 3 or not np.all(values > 0):
        return False
    linear, logarithmic = (s.std() / s.mean() for s in (np.diff(values), np.diff(np.log(values))))
    return bool(logarithmic < linear / (2 if values[-1] >= 10 * values[0] else 10))


def evenly_chosen(items: Sequence[Any], most: int) -> list[Any]:
    """Returns at most so many of the items, evenly spaced and with both ends."""
    places = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[place] for place in places]
