"""Compare what a point's file says of its run with what its row in the sweep says."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from heom_mpi.app.batch.manifest import Manifest
from heom_mpi.app.batch.sweep import Point, entries_set_by, point_file
from heom_mpi.errors import InputError
from heom_mpi.io.config import schema
from heom_mpi.io.config.consistency import BOLTZMANN
from heom_mpi.io.config.fingerprint import START, changed_physics, dotted
from heom_mpi.io.storage import archive
from heom_mpi.results.result import Result

Header = Mapping[str, Any]  # a file's "config" and "physics", as JSON
PATH_KEYS = ("file", "start")  # the physics knows these by content, so a file may be renamed


def read_header(path: Path) -> Header | None:
    """Returns the config and physics in a point's file, or None if it cannot be read."""
    try:
        header = archive.read_archive(path, only=("config", "physics"))
    except InputError:
        return None
    return header if "physics" in header else None


def started_from(manifest: Manifest, point: Point, header: Header) -> int | None:
    """Returns the number of the point at which a chained run began, or None for the config's start.

    That is ``point.after``, unless the chain has grown since.
    """
    start = json.loads(header["physics"]).get(START, "")
    if point.after is not None and start == point_file(point.after):
        return point.after
    # Only a manifest with physics can have grown. The config's own start may be another sweep's.
    if not manifest.physics or start == manifest.physics[point.number].get(START):
        return None
    match = re.fullmatch(r"point-(\d+)\.h5", start)
    return int(match[1]) if match else None


def differences(manifest: Manifest, point: Point, header: Header, wanted: Header) -> list[str]:
    """Returns a phrase for each key in which a file differs from its row, or from ``wanted``."""
    stored = json.loads(header["physics"])
    tables = json.loads(header["config"])
    if started_from(manifest, point, header) is not None:
        stored = _without(stored, {START})
        wanted = _without(wanted, {START})
    changed = changed_physics(stored, wanted)
    if changed:
        return changed
    entries = dotted(tables)
    for key, value in point.values.items():
        name = key.rpartition(".")[2]
        if (key == START and START not in stored) or (manifest.physics and name in PATH_KEYS):
            continue
        value = schema.parser_at(key)(value)
        if name == "beta":  # a checked config holds only the temperature
            value = 1 / value
        elif name == "kelvin":
            value = BOLTZMANN * value
        changed += [
            f"{entry} ({entries.get(entry, 'unset')} there, {value} now)"
            for entry in sorted(entries_set_by(key, tables))
            if entries.get(entry) != value
        ]
    return changed


def other_physics(manifest: Manifest, results: Mapping[int, Result]) -> dict[int, list[str]]:
    """Returns the ``differences`` of each result that is not its row's, by the point's number.

    Without physics in the manifest, the keys that are not swept must be as most files have them.
    """
    headers = {number: r.details for number, r in results.items() if "physics" in r.details}
    wanted = manifest.physics or _most_common_physics(manifest, headers)
    found = {number: ["it is not from heom-mpi sweep"] for number in results.keys() - headers}
    for point in manifest.points:
        if point.number not in headers:
            continue
        changed = differences(manifest, point, headers[point.number], wanted[point.number])
        if changed:
            found[point.number] = changed
    return found


def _most_common_physics(manifest: Manifest, headers: Mapping[int, Header]) -> dict[int, Header]:
    """Returns each file's physics, with the keys that are not swept set to their usual values."""
    swept_parts = {}
    fixed_parts = Counter[str]()
    for number, header in headers.items():
        physics = json.loads(header["physics"])
        tables = json.loads(header["config"])
        swept = {entry for key in manifest.keys for entry in entries_set_by(key, tables)}
        if manifest.is_chained:
            swept.add(START)
        fixed = _without(physics, swept)
        swept_parts[number] = {key: physics[key] for key in physics.keys() - fixed}
        fixed_parts[json.dumps(fixed, sort_keys=True)] += 1
    usual = json.loads(fixed_parts.most_common(1)[0][0]) if fixed_parts else {}
    return {number: usual | own for number, own in swept_parts.items()}


def _without(physics: Header, keys: set[str]) -> dict[str, Any]:
    """Returns the physics without these keys, and without their files, as "lattice.file's .win"."""
    return {key: value for key, value in physics.items() if key.partition("'")[0] not in keys}
