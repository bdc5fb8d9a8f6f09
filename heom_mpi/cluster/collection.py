"""Join a sweep's points into one HDF5 file and one CSV table."""

import csv
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from heom_mpi._types import Array
from heom_mpi.analysis.assemble import UNFINISHED
from heom_mpi.analysis.result import HEADLINE, Result
from heom_mpi.cluster.sweep import Point, read_manifest
from heom_mpi.cluster.thermodynamics import thermodynamics
from heom_mpi.errors import InputError
from heom_mpi.storage import archive
from heom_mpi.storage.files import write_atomically, write_hdf5


@dataclass(frozen=True, eq=False)
class Collection:
    """``status`` is converged, unconverged, unfinished, damaged or missing, for each point."""

    manifest: dict[str, Any]
    points: list[Point]
    status: list[str]
    results: dict[int, Result]

    @classmethod
    def of(cls, folder: Path) -> "Collection":
        manifest = read_manifest(folder)
        points = [Point(**entry) for entry in manifest["points"]]
        found = [_read(folder / point.file) for point in points]
        results = {
            point.number: result for point, (_, result) in zip(points, found, strict=True) if result
        }
        status = [status for status, _ in found]
        return cls(manifest=manifest, points=points, status=status, results=results)

    @property
    def keys(self) -> list[str]:
        return [
            *self.manifest["keys"],
            *["direction"] * any(point.direction for point in self.points),
        ]

    def columns(self) -> dict[str, Array]:
        """One row per point.

        Quantities are averaged over spins and orbitals; NaN marks no result.
        """
        integrated = thermodynamics(self.points, self.results)
        rows = [
            _numbers(self.results[p.number]) | integrated.get(p.number, {})
            if p.number in self.results
            else {}
            for p in self.points
        ]
        table: dict[str, list[Any]] = {
            "point": [p.number for p in self.points],
            "task": [p.task for p in self.points],
        }
        for key in self.keys:
            values = [p.values.get(key, p.direction) for p in self.points]
            plain = all(isinstance(value, int | float) for value in values)
            table[key] = (
                values if plain else [v if isinstance(v, str) else json.dumps(v) for v in values]
            )
        columns = {key: np.array(values) for key, values in table.items()}
        columns |= {
            "status": np.array(self.status),
            "converged": np.array(self.status) == "converged",
        }
        names = dict.fromkeys(name for row in rows for name in row)
        return columns | {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}

    def write(self, archive_path: Path, table_path: Path) -> None:
        columns = self.columns()

        def fill(file: h5py.File) -> None:
            file.attrs["format_version"] = archive.FORMAT_VERSION
            archive.write_tree(file, {"sweep": {"keys": np.array(self.keys), "table": columns}})
            for number, result in self.results.items():
                group = file.create_group(f"points/{number}")
                archive.write_tree(group, archive.result_tree(result))
                group.attrs["converged"] = result.converged

        write_hdf5(archive_path, fill)
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(columns)
        writer.writerows(
            zip(*([_cell(v) for v in column.tolist()] for column in columns.values()), strict=True)
        )
        write_atomically(table_path, text.getvalue().encode("utf-8", "replace"))


def _read(path: Path) -> tuple[str, Result | None]:
    if not path.exists():
        return "missing", None
    try:
        stored = archive.read_archive(path, only=("result", "config"))
        result = archive.result_in(stored, path) if "result" in stored else None
    except InputError:
        return "damaged", None
    if result is None or UNFINISHED in result.problems:
        return "unfinished", None
    return "converged" if result.converged else "unconverged", result


def _numbers(result: Result) -> dict[str, float]:
    row = {}
    for name in (name for name in HEADLINE if name in result.observables):
        reduce = (lambda currents: currents[0]) if name == "current" else np.mean
        row[name] = float(reduce(result.observables[name]))
        if name in result.error:
            row[f"{name}_error"] = float(np.max(result.error[name]))
    for name, spectrum in (("A0", result.A), ("A0_error", result.error["A"])):
        row[name] = float(np.interp(0.0, result.omega, spectrum.mean(axis=(0, 2))))
    row["ImG0"] = float(np.diagonal(result.matsubara.G[:, 0], axis1=1, axis2=2).imag.mean())
    row["ImG0_error"] = float(result.error["G"][:, 0].max())
    for number, site in enumerate(result.sites[1:], 2):
        for name in ("filling", "double_occupancy", "magnetization"):
            row[f"site_{number}_{name}"] = float(np.mean(site.observables[name]))
            row[f"site_{number}_{name}_error"] = float(np.max(site.error[name]))
    return row | {"iterations": float(len(result.history["iteration"]))}


def _cell(value: Any) -> Any:
    """Spreadsheets run text that starts like a formula, unless an apostrophe leads it."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip()[:1] in tuple("=+-@") else value
    return "" if value != value else value


def read_sweep(path: Path) -> tuple[list[str], dict[str, Array], dict[int, Result]] | None:
    """The keys, table and results of a sweep's folder or collected file; None for one result."""
    if path.is_dir():
        collection = Collection.of(path)
        return collection.keys, collection.columns(), collection.results
    stored = archive.read_archive(path, only=("sweep", "points"))
    if "sweep" not in stored:
        return None
    results = {
        int(number): archive.result_in({"result": tree}, path)
        for number, tree in stored.get("points", {}).items()
    }
    return list(stored["sweep"]["keys"]), stored["sweep"]["table"], results
