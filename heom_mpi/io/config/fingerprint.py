"""The fingerprint of a config, which ``--resume`` and sweeps compare.

It has what decides the result: the keys, and the content of the files that they name. Files store
it under the name "physics".
"""

import functools
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from heom_mpi.errors import InputError
from heom_mpi.io.config import schema
from heom_mpi.io.formats.wannier import COMPANIONS, companion

# Keys that change how a run proceeds, but not the numbers that it converges to.
RUN_TIME_KEYS = (
    "solver.method",
    "solver.backend",
    "solver.ranks_per_group",
    "solver.warm_start",
    "solver.frequencies",
    "solver.memory_gb",
    "solver.max_unknowns",
    "solver.max_minutes",
    "solver.truncation",
    "dmft.max_iterations",
    "dmft.tolerance",
)
START = "dmft.start"
START_CONTENT = "dmft.start's content"
# Stored physics without this entry is of version 1. Of the files beside a Wannier model, that knew
# only the shortest bonds.
VERSION = {"version": 2}
UNKNOWN_TO_VERSION_1 = tuple(f"lattice.file's {end}" for end in (".win", ".wout", "_centres.xyz"))


def file_digest(path: Path) -> str:
    """Returns the beginning of the SHA-256 of a file's bytes."""
    try:
        status = path.stat()
        return _digest(path.absolute(), (status.st_ino, status.st_ctime_ns, status.st_size))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


@functools.cache
def _digest(path: Path, _status: tuple[int, ...]) -> str:
    """Returns the digest once for each state of a file, since all points of a sweep ask for it."""
    with path.open("rb") as file:
        return f"sha256 {hashlib.file_digest(file, 'sha256').hexdigest()[:12]}"


def dotted(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the values of checked tables by names such as model.U, bath.mu and bath.1.mu."""
    values: dict[str, Any] = {}
    for name, table in tables.items():
        for number, entry in enumerate(table if isinstance(table, list) else [table]):
            prefix = f"{name}.{number}" if number else name
            values |= {f"{prefix}.{key}": value for key, value in entry.items()}
    for number, drive in enumerate(values.pop(schema.DRIVE, ())):
        values |= {f"{schema.DRIVE}.{number}.{key}": value for key, value in drive.items()}
    return values


def data_files(tables: Mapping[str, Any], folder: Path) -> dict[str, Path]:
    """Returns every file that a run of these tables reads, by the key that leads to it."""
    values = dotted(tables)
    files = {
        key: folder / Path(value).expanduser()
        for key, value in values.items()
        if key.endswith(".file") or (key == START and value not in schema.NAMED_STARTS)
    }
    if values.get("lattice.kind") == "wannier90":
        for ending in COMPANIONS:
            if path := companion(files["lattice.file"], ending):
                files[f"lattice.file's {ending}"] = path
    return files


def physics_of(tables: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Returns every key that decides the result, with a digest in place of each data file's name.

    A start keeps its name too, since a run that has begun may go on when that file is gone.
    """
    physics = {key: value for key, value in dotted(tables).items() if key not in RUN_TIME_KEYS}
    files = data_files(tables, folder)
    if start := files.pop(START, None):
        physics[START] = start.name
        if start.is_file():
            files[START_CONTENT] = start
    return physics | {key: file_digest(path) for key, path in files.items()} | VERSION


def changed_physics(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Returns a phrase for each key in which the physics ``now`` differs from the ``earlier``.

    Starts are compared by their content where both have that, and otherwise by their names.
    """
    has_contents = START_CONTENT in earlier and START_CONTENT in now
    ignored = {*RUN_TIME_KEYS, *VERSION, START if has_contents else START_CONTENT}
    if "version" not in earlier or "version" not in now:
        ignored.update(UNKNOWN_TO_VERSION_1)
    return [
        f"{key} ({earlier.get(key, 'unset')} there, {now.get(key, 'unset')} now)"
        for key in sorted({*earlier, *now} - ignored)
        if earlier.get(key) != now.get(key)
    ]
