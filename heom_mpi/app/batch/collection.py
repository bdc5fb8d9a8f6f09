"""Join a sweep's points into one HDF5 file and one CSV table."""

import csv
import io
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from heom_mpi._types import Array
from heom_mpi.app.batch.manifest import ARCHIVE, TABLE, Manifest, tabulated_points
from heom_mpi.app.batch.point_physics import other_physics, started_from
from heom_mpi.app.batch.rows import rows_of
from heom_mpi.app.batch.specific_heat import specific_heats
from heom_mpi.app.batch.sweep import Point
from heom_mpi.app.batch.thermodynamics import thermodynamics
from heom_mpi.errors import InputError
from heom_mpi.io.storage import archive
from heom_mpi.io.storage.files import require_no_input, write_atomically, write_hdf5
from heom_mpi.results.assemble import UNFINISHED
from heom_mpi.results.result import Result


@dataclass(frozen=True, eq=False)
class Collection:
    """What a sweep's folder holds. All its dictionaries go by the points' numbers.

    A ``status`` is converged, unconverged, unfinished, damaged, missing or other physics. Only the
    first two have ``results``. For the last, ``differences`` names the keys.
    """

    folder: Path
    manifest: Manifest
    status: dict[int, str]
    results: dict[int, Result]
    differences: dict[int, list[str]]

    @classmethod
    def of(cls, folder: Path) -> "Collection":
        """Returns the folder's points, each read from its file and compared with its row."""
        manifest = Manifest.read(folder)
        status = {}
        results = {}
        for point in manifest.points:
            status[point.number], result = read_point(folder / point.file)
            if result is not None:
                results[point.number] = result
        differences = other_physics(manifest, results)
        for number in differences:
            status[number] = "other physics"
            del results[number]
        return cls(folder, manifest, status, results, differences)

    @property
    def points(self) -> list[Point]:
        """Returns the sweep's points, in the order of the table's rows."""
        return self.manifest.points

    @property
    def keys(self) -> list[str]:
        """Returns the columns that tell the points apart."""
        if any(point.direction for point in self.points):
            return [*self.manifest.keys, "direction"]
        return self.manifest.keys

    @cached_property
    def earlier_starts(self) -> dict[int, str]:
        """Returns where each result began, if the chain has since put another point before it."""
        starts = {}
        for point in self.points:
            if point.number not in self.results:
                continue
            start = started_from(self.manifest, point, self.results[point.number].details)
            if start != point.after:
                starts[point.number] = "dmft.start" if start is None else f"point {start}"
        return starts

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Returns the table, with one row per point. NaN marks no result."""
        by_number: dict[int, dict[str, Any]] = rows_of(self.results)
        for along_lines in (thermodynamics, specific_heats):
            derived = along_lines(self.points, self.results)
            by_number = {number: row | derived.get(number, {}) for number, row in by_number.items()}
        rows = [by_number.get(point.number, {}) for point in self.points]
        table: dict[str, list[Any]] = {
            "point": [p.number for p in self.points],
            "task": [p.task for p in self.points],
        }
        for key in self.keys:
            # The key "direction" is not among a point's values.
            table[key] = _numbers_or_text([p.values.get(key, p.direction) for p in self.points])
        table["status"] = [self.status[p.number] for p in self.points]
        table["converged"] = [status == "converged" for status in table["status"]]
        for name in dict.fromkeys(name for row in rows for name in row):
            table[name] = [row.get(name, "" if name.endswith("_note") else np.nan) for row in rows]
        if self.earlier_starts:
            table["started_from"] = [self.earlier_starts.get(p.number, "") for p in self.points]
        return {name: np.array(values) for name, values in table.items()}

    def require_undamaged(self) -> None:
        """Raises an ``InputError`` that names the first damaged file, if there is one."""
        for point in self.points:
            if self.status[point.number] == "damaged":
                raise InputError(
                    f"{self.folder / point.file}: is damaged; remove it, and run its task again"
                )

    def write(self) -> None:
        """Writes the table and all results, unless that would lose the only copy of a row."""
        for name in (ARCHIVE, TABLE):
            require_no_input(self.folder / name, self.manifest.inputs)
        gone = {n for n, status in self.status.items() if status in ("missing", "damaged")}
        lost = gone & tabulated_points(self.folder) if gone else set()
        if lost:
            raise InputError(
                f"{self.folder}: {ARCHIVE} and {TABLE} are left as they are, since they hold the "
                f"only copy of {len(lost)} point(s) whose files are missing or damaged. Run those "
                "points again, or move the two files elsewhere"
            )
        columns = self.columns

        def fill(file: h5py.File) -> None:
            file.attrs["format_version"] = archive.FORMAT_VERSION
            archive.write_tree(file, {"sweep": {"keys": np.array(self.keys), "table": columns}})
            configs = {str(number): r.details["config"] for number, r in self.results.items()}
            archive.write_tree(file, {"configs": configs})
            for number, result in self.results.items():
                group = file.create_group(f"points/{number}")
                archive.write_tree(group, archive.result_tree(result))
                group.attrs["converged"] = result.converged

        write_hdf5(self.folder / ARCHIVE, fill)
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(columns)
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow([_csv_entry(value) for value in row])
        write_atomically(self.folder / TABLE, text.getvalue().encode("utf-8", "replace"))


def read_point(path: Path) -> tuple[str, Result | None]:
    """Returns the status of a point's file, and its result if its run has ended."""
    if not path.exists():
        return "missing", None
    try:
        stored = archive.read_archive(path, only=("result", "config", "physics"))
        result = archive.result_in(stored, path) if "result" in stored else None
    except InputError:
        return "damaged", None
    if result is None or UNFINISHED in result.problems:
        return "unfinished", None
    return "converged" if result.converged else "unconverged", result


def _numbers_or_text(values: list[Any]) -> list[Any]:
    """Returns a swept key's values as one column: numbers if all are, or else text and JSON."""
    if all(isinstance(value, int | float) for value in values):
        return values
    return [value if isinstance(value, str) else json.dumps(value) for value in values]


def _csv_entry(value: Any) -> Any:
    """Returns a value as the CSV table holds it, with nothing for NaN.

    Text that starts like a formula gets an apostrophe in front, or a spreadsheet would run it.
    """
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if isinstance(value, float) and np.isnan(value) else value


class SweepTable(NamedTuple):
    """What a sweep's figure needs: the swept ``keys``, the ``columns``, and ``results`` by row."""

    keys: list[str]
    columns: dict[str, Array]
    results: dict[int, Result]


def read_sweep(path: Path) -> SweepTable | None:
    """Returns the table of a sweep's folder or collected file, or None for one result's file."""
    if path.is_dir():
        collection = Collection.of(path)
        collection.require_undamaged()
        keys = collection.keys
        table = collection.columns
        results = collection.results
    else:
        stored = archive.read_archive(path, only=("sweep", "points", "configs"))
        if "sweep" not in stored:
            return None
        keys = list(stored["sweep"]["keys"])
        table = stored["sweep"]["table"]
        configs = stored.get("configs", {})  # older files lack them
        results = {
            int(number): archive.result_in(
                {"result": tree, "config": configs.get(number, "{}")}, path
            )
            for number, tree in stored.get("points", {}).items()
        }
    by_row = {row: results[n] for row, n in enumerate(table["point"]) if n in results}
    return SweepTable(keys=keys, columns=table, results=by_row)
