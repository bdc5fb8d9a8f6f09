"""The commands sweep and collect."""

import shlex
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path

from heom_mpi.app.batch.collection import Collection
from heom_mpi.app.batch.growth import place_in_folder, prepare_folder
from heom_mpi.app.batch.manifest import ARCHIVE, TABLE, Manifest
from heom_mpi.app.batch.point_physics import read_header, started_from
from heom_mpi.app.batch.sweep import (
    Point,
    Sweep,
    format_tasks,
    parse_tasks,
    point_config,
    point_file,
)
from heom_mpi.app.cli import console
from heom_mpi.app.cli.run_command import run_config
from heom_mpi.errors import InputError
from heom_mpi.io.config.tables import Config
from heom_mpi.parallel.scheduler import on_root
from heom_mpi.parallel.slurm_queries import array_task
from heom_mpi.parallel.world import world


def sweep(arguments: Namespace) -> int:
    """Runs the chosen tasks' unfinished points. Returns the worst of their exit codes."""
    comm = world()
    folder = arguments.output
    force = arguments.force

    def choose_tasks() -> tuple[Config, Manifest, set[int]]:
        """Returns the config, the manifest and the tasks to run, after writing the manifest."""
        expanded = Sweep.of(Config.read(arguments.config, arguments.set), arguments.set)
        chosen = arguments.task or array_task() or "0-"
        tasks = parse_tasks(chosen, expanded.task_count)
        placement = place_in_folder(expanded, folder, arguments.set, force)
        aside = prepare_folder(placement, folder)
        if aside:
            console.notice(f"the files of the earlier sweep are moved to {aside}")
        return expanded.base, placement.manifest, set(tasks)

    base, manifest, tasks = on_root(comm, choose_tasks)
    is_single_task = len(tasks) == 1
    codes = [console.CONVERGED]
    for point in manifest.points:
        if point.task not in tasks:
            continue
        if console.is_rank_zero():
            print(f"point {point.number} of {len(manifest.points)} (task {point.task}): {point}")
        start = on_root(comm, partial(_start_file, manifest, point, folder, force))
        config = point_config(base, point.values, start)
        try:
            codes.append(
                run_config(comm, config, folder / point.file, resume=not force, force=force)
            )
        except InputError as error:
            if is_single_task:
                raise
            # One point that is too large, or damaged, should not cost the other tasks their night.
            tasks.discard(point.task)
            codes.append(console.BAD_INPUT)
            if console.is_rank_zero():
                console.notice(f"task {point.task} is given up: {error}")
    return console.BAD_INPUT if console.BAD_INPUT in codes else max(codes)


def _start_file(manifest: Manifest, point: Point, folder: Path, force: bool) -> Path | None:
    """Returns the file that a chained point starts from. One that has begun keeps its start."""
    after = point.after
    if manifest.is_chained and not force:
        header = read_header(folder / point.file)
        if header:
            after = started_from(manifest, point, header)
    return None if after is None else folder / point_file(after)


def collect(arguments: Namespace) -> int:
    """Writes a sweep's table, and says what it lacks. Returns 0 if every point has converged."""
    folder = arguments.folder
    collection = Collection.of(folder)
    remaining = [
        point for point in collection.points if collection.status[point.number] != "converged"
    ]
    print(f"{len(collection.points) - len(remaining)} of {len(collection.points)} points converged")
    _print_notes(collection)
    if remaining:
        _print_remaining(collection, remaining)
    collection.write()
    print(f"written to {folder / ARCHIVE} and {folder / TABLE}")
    collection.require_undamaged()
    return console.exit_code(converged=not remaining)


def _print_notes(collection: Collection) -> None:
    """Prints why entropies are empty, and which points were solved before their chain grew."""
    for note, count in Counter(collection.columns.get("entropy_note", ())).items():
        if note:
            print(f"no entropy or free energy at {count} point(s): {note}")
    for point in collection.points:
        if origin := collection.earlier_starts.get(point.number):
            print(
                f"point {point.number} ({point}) was started from {origin}, before its chain grew; "
                f"--force --task {point.task} solves that chain anew"
            )


def _print_remaining(collection: Collection, remaining: list[Point]) -> None:
    """Prints the points that have not converged, and the commands that run them."""
    for point in remaining:
        status = collection.status[point.number]
        remarks = [str(point), *collection.differences.get(point.number, ())]
        if status in ("damaged", "other physics"):
            remarks.append(f"remove {point.file} first")
        print(f"{status}: point {point.number} (task {point.task}): {'; '.join(remarks)}")
    overrides = [word for override in collection.manifest.overrides for word in ("--set", override)]
    tasks = ["--task", format_tasks(sorted({point.task for point in remaining}))]
    config = [collection.manifest.config, *overrides]
    results = str(collection.folder.resolve())
    print("To run only these, here or through SLURM (add your options for heom-mpi slurm):")
    print(f"  {shlex.join(['heom-mpi', 'sweep', *config, '-o', results, *tasks])}")
    print(f"  {shlex.join(['heom-mpi', 'slurm', *config, '--results', results, *tasks])} | sbatch")
