"""A checksum of the work that a job has saved. Its script requeues it only if that changed."""

import hashlib
from pathlib import Path

import numpy as np

from heom_mpi.app.batch.manifest import Manifest
from heom_mpi.app.batch.sweep import parse_tasks
from heom_mpi.errors import InputError
from heom_mpi.io.storage import archive


def saved_work(output: Path, tasks: str | None) -> tuple[str, list[InputError]]:
    """Returns a checksum of the work in a result or a sweep's tasks, and each damaged file's error.

    Checkpoints and finished runs count. A file that is absent or damaged, or whose checkpoint is
    still empty, adds nothing.
    """
    checksum = hashlib.sha256()
    damage = []
    paths = _point_files(output, tasks) if output.is_dir() else [output]
    for path in filter(Path.exists, paths):
        try:
            stored = archive.read_archive(path, only=("checkpoint", "config"))
        except InputError as error:
            damage.append(error)
            continue
        if "checkpoint" not in stored:
            checksum.update(stored.get("config", "").encode())
        for part in ("loop", "memo"):
            for name, array in sorted(stored.get("checkpoint", {}).get(part, {}).items()):
                checksum.update(name.encode() + np.asarray(array).tobytes())
    return checksum.hexdigest(), damage


def _point_files(folder: Path, tasks: str | None) -> list[Path]:
    """Returns the files of these tasks, or none if the folder does not know of them yet."""
    try:
        points = Manifest.read(folder).points
        chosen = set(parse_tasks(tasks or "0-", points[-1].task + 1))
    except InputError:
        return []
    return [folder / point.file for point in points if point.task in chosen]
