"""Find a sweep's points among those that its folder has, so that only new ones are solved."""

import contextlib
import itertools
import json
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from heom_mpi.app.batch.manifest import ARCHIVE, MANIFEST, TABLE, Manifest, tabulated_points
from heom_mpi.app.batch.point_physics import differences, read_header
from heom_mpi.app.batch.sweep import Point, Sweep, point_config
from heom_mpi.errors import InputError
from heom_mpi.io.config import schema
from heom_mpi.io.config.fingerprint import (
    RUN_TIME_KEYS,
    START,
    START_CONTENT,
    VERSION,
    changed_physics,
)
from heom_mpi.io.storage.files import make_folder, require_no_input


@dataclass(frozen=True)
class Placement:
    """The ``manifest`` that a folder needs for a sweep, and the files that are in its way."""

    manifest: Manifest
    displaced: list[Path]


def place_in_folder(sweep: Sweep, folder: Path, overrides: Sequence[str], force: bool) -> Placement:
    """Returns the sweep's manifest, with the numbers that its points have in the folder.

    It writes nothing. New points take the lowest free numbers, so all jobs of an array find the
    same. Without ``force``, a sweep that lacks a point which the folder has begun is refused.
    """
    try:
        earlier = Manifest.read(folder) if (folder / MANIFEST).exists() else None
    except InputError:
        if not force:
            raise
        earlier = None
    numbers: dict[int, int] = {}
    displaced: list[Path] = []
    if earlier is not None:
        numbers, lost = _match(sweep, earlier, folder)
        if lost and not force:
            raise InputError(
                f"{folder}: holds another sweep: {_why_lost(sweep, earlier, lost[0], folder)}. "
                "A sweep can only gain points; use a new folder, or sweep --force to start afresh"
            )
        if lost:
            kept = set(numbers.values())
            names = [point.file for point in earlier.points if point.number not in kept]
            displaced = [folder / n for n in (*names, ARCHIVE, TABLE) if (folder / n).exists()]
    taken = set(numbers.values())
    free = (number for number in itertools.count() if number not in taken)
    in_folder = [numbers[p.number] if p.number in numbers else next(free) for p in sweep.points]
    manifest = Manifest(
        config=str(Path(sweep.base.name).resolve()),
        overrides=list(overrides),
        inputs=sorted({path.resolve() for path in sweep.inputs}),
        keys=sweep.keys,
        points=[
            replace(
                p, number=in_folder[p.number], after=None if p.after is None else in_folder[p.after]
            )
            for p in sweep.points
        ],
        physics=dict(zip(in_folder, sweep.physics, strict=True)),
    )
    return Placement(manifest, displaced)


def prepare_folder(placement: Placement, folder: Path) -> Path | None:
    """Writes the manifest. Returns the new subfolder that has the displaced files, if any."""
    make_folder(folder)
    aside = None
    if placement.displaced:
        for path in placement.displaced:
            require_no_input(path, placement.manifest.inputs)
        names = (folder / f"replaced-{number}" for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        make_folder(aside)
        shutil.copy(folder / MANIFEST, aside)
        for path in placement.displaced:
            with contextlib.suppress(FileNotFoundError):  # another job of the array was faster
                path.rename(aside / path.name)
    placement.manifest.write(folder)
    return aside


def _identity(point: Point, physics: dict[str, Any]) -> str:
    """Returns a text that is the same for a point in any list, however its values are spelled.

    Swept keys that are no physics, such as solver.method, still tell points apart.
    """
    ignored = (START, START_CONTENT, *VERSION)
    decisive = {key: value for key, value in physics.items() if key not in ignored}
    run_time = {
        key: schema.parser_at(key)(value)
        for key, value in point.values.items()
        if key in RUN_TIME_KEYS
    }
    return json.dumps([decisive, run_time, point.direction], sort_keys=True)


def _match(sweep: Sweep, earlier: Manifest, folder: Path) -> tuple[dict[int, int], list[Point]]:
    """Returns the folder's number for each point that it knows, and the folder's lost points.

    The numbers go by those in ``sweep``. A point is lost if it has begun, and the sweep lacks it.
    An earlier chain must lie within a present one, in its order. If it does not, all of it is given
    up, since its points depend on each other.
    """
    candidates = defaultdict(list)
    for point, physics in zip(sweep.points, sweep.physics, strict=True):
        candidates[_identity(point, physics)].append(point)
    tabulated = cache(lambda: tabulated_points(folder))
    numbers: dict[int, int] = {}
    lost: list[Point] = []
    claimed_tasks: set[int] = set()

    def counterpart(old: Point, previous: Point | None) -> Point | None:
        """Returns the point that ``old`` is now: in a free task, or behind ``previous``."""
        physics = _earlier_physics(sweep, earlier, old, folder)
        if physics is None:
            return None
        alike = candidates[_identity(old, physics)]
        for new in alike:
            if previous is None:
                fits = new.task not in claimed_tasks
            else:
                fits = new.task == previous.task and new.number > previous.number
            if fits and not changed_physics(physics, sweep.physics[new.number]):
                alike.remove(new)
                return new
        return None

    for _, chain in itertools.groupby(earlier.points, lambda point: point.task):
        found = {}
        previous = None
        lost_before = len(lost)
        for old in chain:
            new = counterpart(old, previous)
            if new is not None:
                found[new.number] = old.number
                previous = new
            elif (folder / old.file).exists() or old.number in tabulated():
                lost.append(old)
        if previous is not None and len(lost) == lost_before:
            numbers |= found
            claimed_tasks.add(previous.task)
    return numbers, lost


def _earlier_physics(
    sweep: Sweep, earlier: Manifest, point: Point, folder: Path
) -> dict[str, Any] | None:
    """Returns the physics of a folder's point, or None if it cannot be one of this sweep.

    A manifest without physics leaves it to the present config, which the point's file must meet.
    """
    if earlier.physics:
        return earlier.physics[point.number]
    try:
        physics = point_config(sweep.base, point.values).physics()
    except InputError:
        return None
    header = read_header(folder / point.file)
    return None if header and differences(earlier, point, header, physics) else physics


def _why_lost(sweep: Sweep, earlier: Manifest, point: Point, folder: Path) -> str:
    """Returns in words why the sweep lacks a folder's point, with any keys that have changed."""
    header = read_header(folder / point.file)
    for new, physics in zip(sweep.points, sweep.physics, strict=True):
        if new.values == point.values:
            if earlier.physics:
                changed = changed_physics(earlier.physics[point.number], physics)
            else:
                changed = differences(earlier, point, header, physics) if header else []
            if changed:
                return f"the physics changed: {', '.join(changed)}"
            return f"its point {point.number} ({point}) was solved in another chain or direction"
    return f"its point {point.number} ({point}) is no longer listed"
