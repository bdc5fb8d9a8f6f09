"""The list of a sweep's points that its folder keeps, with the physics of each."""

import contextlib
import csv
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from heom_mpi.app.batch.sweep import Point
from heom_mpi.errors import InputError
from heom_mpi.io.storage import archive
from heom_mpi.io.storage.files import require_no_input, write_atomically

MANIFEST = "sweep.json"
ARCHIVE = "sweep.h5"  # collect writes the table and all results here
TABLE = "sweep.csv"  # and the table alone here


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The content of a folder's ``sweep.json``.

    ``config`` and ``overrides`` repeat the command, and ``inputs`` are the files that it reads.
    ``keys`` are the swept ones, and ``points`` are in the table's order. ``physics`` goes by the
    points' numbers. The first release did not keep it, so it may be empty.
    """

    config: str
    overrides: list[str]
    inputs: list[Path]
    keys: list[str]
    points: list[Point]
    physics: dict[int, dict[str, Any]]

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """Returns the manifest of a folder, from this or any earlier release."""
        try:
            stored = json.loads((folder / MANIFEST).read_bytes())
            points = [Point(**entry) for entry in stored["points"]]
            physics = {
                int(number): stored["shared_physics"] | own
                for number, own in stored.get("own_physics", {}).items()
            }
            manifest = cls(
                config=stored["config"],
                overrides=stored["set"],
                inputs=[Path(name) for name in stored.get("inputs", [stored["config"]])],
                keys=stored["keys"],
                points=points,
                physics=physics,
            )
            if manifest._is_whole():
                return manifest
        except OSError as error:
            raise InputError(
                f"{folder}: is not a sweep's folder ({MANIFEST}: {error.strerror})"
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise InputError(f"{folder / MANIFEST}: is damaged; run the sweep with --force")

    def _is_whole(self) -> bool:
        """Returns whether each point has a number of its own, a task, all keys and its physics."""
        numbers = {point.number for point in self.points}
        return (
            0 < len(numbers) == len(self.points)
            and all(isinstance(p.number, int) and isinstance(p.task, int) for p in self.points)
            and all(point.values.keys() == set(self.keys) for point in self.points)
            and (not self.physics or self.physics.keys() == numbers)
        )

    @cached_property
    def is_chained(self) -> bool:
        """Returns whether any point starts from another."""
        return any(point.after is not None for point in self.points)

    def write(self, folder: Path) -> None:
        """Writes the manifest, unless the folder has this very one."""
        first = self.physics[self.points[0].number]
        shared = {
            key: value
            for key, value in first.items()
            if all(physics.get(key) == value for physics in self.physics.values())
        }
        content = {
            "config": self.config,
            "set": self.overrides,
            "inputs": [str(path) for path in self.inputs],
            "keys": self.keys,
            "points": [vars(point) for point in self.points],
            "shared_physics": shared,
            "own_physics": {
                number: {key: value for key, value in physics.items() if key not in shared}
                for number, physics in self.physics.items()
            },
        }
        path = folder / MANIFEST
        text = json.dumps(content).encode()
        require_no_input(path, self.inputs)
        if not path.is_file() or path.read_bytes() != text:
            write_atomically(path, text)


def sweep_files(source: Path) -> list[Path]:
    """Returns the files of a sweep's folder, or of the one around a collected file, and its inputs.

    Without a readable manifest, only the files' names tell.
    """
    folder = source if source.is_dir() else source.parent
    files = [folder / MANIFEST, folder / ARCHIVE, folder / TABLE, *folder.glob("point-*.h5")]
    with contextlib.suppress(InputError):
        files += Manifest.read(folder).inputs
    return files


def tabulated_points(folder: Path) -> set[int]:
    """Returns the numbers of the points that have results in either collected file of a folder."""
    rows: list[tuple[int, str]] = []
    # A file that is absent or unreadable has nothing to lose.
    with contextlib.suppress(InputError, KeyError):
        table = archive.read_archive(folder / ARCHIVE, only=("sweep",))["sweep"]["table"]
        rows += zip(table["point"].tolist(), table["status"], strict=True)
    with contextlib.suppress(OSError, KeyError, ValueError, csv.Error):
        lines = (folder / TABLE).read_text("utf-8-sig", "replace").splitlines()
        rows += ((int(row["point"]), row["status"]) for row in csv.DictReader(lines))
    return {number for number, status in rows if status in ("converged", "unconverged")}
