"""The command collect: join a sweep's points, and say what is lacking."""

import shlex
from argparse import Namespace
from collections import Counter

import numpy as np

from heom_mpi.app.batch.collection import Collection
from heom_mpi.app.batch.manifest import ARCHIVE, TABLE
from heom_mpi.app.batch.sweep import Point, format_tasks
from heom_mpi.app.batch.thermodynamics import fixed_mu
from heom_mpi.app.cli import console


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
    """Prints why entries are empty, and which points were solved before their chain grew."""
    columns = collection.columns
    if np.isfinite(columns.get("specific_heat", np.nan)).any():
        is_filled = fixed_mu(next(iter(collection.results.values()))) is None
        kind = "dE/dT at a fixed filling" if is_filled else "d(E - mu N)/dT at a fixed mu"
        print(f"specific_heat is {kind}, per cell")
    for name, words in (("entropy", "entropy or free energy"), ("specific_heat", "specific heat")):
        for note, count in Counter(columns.get(f"{name}_note", ())).items():
            if note:
                print(f"no {words} at {count} point(s): {note}")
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
