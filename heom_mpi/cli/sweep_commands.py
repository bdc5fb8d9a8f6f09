"""heom-mpi sweep and collect."""

import os
import shlex
from argparse import Namespace

from heom_mpi.cli import console
from heom_mpi.cli.run_command import run_config
from heom_mpi.cluster.collection import Collection
from heom_mpi.cluster.sweep import Point, Sweep, format_tasks, parse_tasks
from heom_mpi.config.tables import Config
from heom_mpi.errors import InputError
from heom_mpi.parallel.pool import on_root
from heom_mpi.parallel.world import world


def sweep(arguments: Namespace) -> int:
    comm, folder = world(), arguments.output

    def prepare() -> tuple[Sweep, set[int]]:
        expanded = Sweep.of(Config.read(arguments.config, arguments.set))
        chosen = arguments.task or os.environ.get("SLURM_ARRAY_TASK_ID")
        tasks = parse_tasks(chosen, expanded.tasks) if chosen else range(expanded.tasks)
        expanded.register(folder, arguments.config, arguments.set, arguments.force)
        return expanded, set(tasks)

    expanded, tasks = on_root(comm, prepare)
    codes, single = [console.CONVERGED], len(tasks) == 1
    for point in (point for point in expanded.points if point.task in tasks):
        if console.is_rank_zero():
            print(
                f"point {point.number} of {len(expanded.points)} (task {point.task}): "
                f"{_described(point)}"
            )
        config, force = expanded.config(point, folder), arguments.force
        try:
            codes.append(run_config(comm, config, folder / point.file, not force, force))
        except InputError as error:
            if single:
                raise
            # One point that is too large, or damaged, should not cost the other tasks their night.
            tasks.discard(point.task)
            codes.append(console.BAD_INPUT)
            if console.is_rank_zero():
                console.notice(f"task {point.task} is given up: {error}")
    return console.BAD_INPUT if console.BAD_INPUT in codes else max(codes)


def _described(point: Point) -> str:
    values = [f"{key} = {value!r}" for key, value in point.values.items()]
    return ", ".join(values + [point.direction] * bool(point.direction))


def collect(arguments: Namespace) -> int:
    folder = arguments.folder
    found = Collection.of(folder)
    found.write(folder / "sweep.h5", folder / "sweep.csv")
    print(f"{found.status.count('converged')} of {len(found.points)} points converged")
    print(f"written to {folder / 'sweep.h5'} and {folder / 'sweep.csv'}")
    left = [
        (p, status)
        for p, status in zip(found.points, found.status, strict=True)
        if status != "converged"
    ]
    for point, status in left:
        advice = f"; remove {point.file} first" if status == "damaged" else ""
        print(f"{status}: point {point.number} (task {point.task}): {_described(point)}{advice}")
    if not left:
        return console.CONVERGED
    overrides = [word for override in found.manifest["set"] for word in ("--set", override)]
    tasks = ["--task", format_tasks(sorted({point.task for point, _ in left}))]
    config, results = [found.manifest["config"], *overrides], str(folder.resolve())
    print("To run only these, here or through SLURM (add your options for heom-mpi slurm):")
    print(f"  {shlex.join(['heom-mpi', 'sweep', *config, '-o', results, *tasks])}")
    print(f"  {shlex.join(['heom-mpi', 'slurm', *config, '--results', results, *tasks])} | sbatch")
    return console.NOT_CONVERGED
