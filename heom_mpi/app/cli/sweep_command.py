"""The command sweep: solve the points of a config, side by side where the ranks allow it."""

import itertools
import os
from argparse import Namespace
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from heom_mpi.app.batch.collection import read_point
from heom_mpi.app.batch.growth import place_in_folder, prepare_folder
from heom_mpi.app.batch.manifest import Manifest
from heom_mpi.app.batch.point_physics import read_header, started_from
from heom_mpi.app.batch.sweep import Point, Sweep, parse_tasks, point_config, point_file
from heom_mpi.app.cli import console, stopping
from heom_mpi.app.cli.run_command import run_config
from heom_mpi.errors import InputError, Stopped
from heom_mpi.heom.impurity.memory import OF_MEMORY
from heom_mpi.io.config.tables import Config
from heom_mpi.linalg.krylov.backend import load_backend
from heom_mpi.parallel.scheduler import on_root
from heom_mpi.parallel.slurm_queries import array_task
from heom_mpi.parallel.teams import Team, in_teams
from heom_mpi.parallel.world import world

Task = list[Point]  # in the order of solving
# Seconds that a failed team waits for the others. After their grace, it would look like a stop.
TEAM_TIMEOUT = stopping.GRACE_SECONDS - 1


@dataclass(frozen=True, kw_only=True)
class Job:
    """The ``tasks`` that one command runs, of the sweep in the config ``base``."""

    base: Config
    manifest: Manifest
    folder: Path
    force: bool
    tasks: list[Task]


@dataclass(frozen=True)
class Division:
    """So many ``teams`` take the ``tasks`` in this order, and need that ``backend``."""

    teams: int
    tasks: list[Task]
    backend: str


def sweep(arguments: Namespace) -> int:
    """Runs the chosen tasks' unfinished points. Returns the worst of their exit codes."""
    comm = world()
    job = on_root(comm, partial(_prepared_job, arguments))
    codes, tasks = _run_side_by_side(comm, job)
    for task in tasks:
        for point in task:
            try:
                codes.append(_run_point(comm, job, point))
            except InputError as error:
                if len(job.tasks) == 1:
                    raise
                codes.append(_give_up(comm, point, error))
                break
    return console.BAD_INPUT if console.BAD_INPUT in codes else max(codes)


def _prepared_job(arguments: Namespace) -> Job:
    """Returns the command's job, after writing the folder's manifest."""
    folder = arguments.output
    expanded = Sweep.of(Config.read(arguments.config, arguments.set), arguments.set)
    chosen = parse_tasks(arguments.task or array_task() or "0-", expanded.task_count)
    placement = place_in_folder(expanded, folder, arguments.set, arguments.force)
    aside = prepare_folder(placement, folder)
    if aside:
        console.notice(f"the files of the earlier sweep are moved to {aside}")
    by_task = defaultdict(list)
    for point in placement.manifest.points:
        by_task[point.task].append(point)
    return Job(
        base=expanded.base,
        manifest=placement.manifest,
        folder=folder,
        force=arguments.force,
        tasks=[by_task[number] for number in chosen],
    )


def _run_point(comm: Any, job: Job, point: Point) -> int:
    """Returns the exit code of one point's run on these ranks."""

    def announced_config() -> Config:
        print(f"point {point.number} of {len(job.manifest.points)} (task {point.task}): {point}")
        return point_config(job.base, point.values, _start_file(job, point))

    config = on_root(comm, announced_config)
    return run_config(comm, config, job.folder / point.file, not job.force, job.force)


def _start_file(job: Job, point: Point) -> Path | None:
    """Returns the file that a chained point starts from. One that has begun keeps its start."""
    after = point.after
    if job.manifest.is_chained and not job.force:
        header = read_header(job.folder / point.file)
        if header:
            after = started_from(job.manifest, point, header)
    return None if after is None else job.folder / point_file(after)


def _give_up(comm: Any, point: Point, error: InputError) -> int:
    """Returns the exit code of a refused point, which should not cost other tasks their night."""
    on_root(comm, lambda: console.notice(f"task {point.task} is given up: {error}"))
    return console.BAD_INPUT


def _run_side_by_side(comm: Any, job: Job) -> tuple[list[int], list[Task]]:
    """Returns the exit codes of what teams of ranks have solved, and what is left for all ranks."""
    division = on_root(comm, lambda: _division(job, 1 if comm is None else comm.size))
    if division is None:
        return [], job.tasks
    load_backend(division.backend)  # PETSc starts on all ranks at once
    work = partial(_run_in_team, job, division.tasks)
    files = [job.folder, *job.manifest.inputs]
    outcomes = in_teams(comm, division.teams, work, files, TEAM_TIMEOUT)
    if outcomes is None:
        return [], job.tasks
    codes = [code for of_team, _ in outcomes for code in of_team]
    return codes, [task for _, left in outcomes for task in left]


def _division(job: Job, ranks: int) -> Division | None:
    """Returns a team for each unfinished task, as far as the ranks go, or None for one team.

    Long chains and cold points come first, so that the teams end at about the same time.
    """
    if ranks == 1 or len(job.tasks) == 1:
        return None
    configs = {p.number: point_config(job.base, p.values) for task in job.tasks for p in task}
    solvers = [config.settings for config in configs.values()]
    # These keys were chosen for the ranks of the whole job.
    if any(solver.max_minutes or solver.ranks_per_group for solver in solvers):
        return None

    def is_unfinished(task: Task) -> bool:
        return job.force or any(read_point(job.folder / p.file)[0] != "converged" for p in task)

    teams = len(list(itertools.islice(filter(is_unfinished, job.tasks), ranks)))
    if teams < 2:
        return None

    def length(task: Task) -> float:
        return sum(1 / configs[point.number].tables["model"]["temperature"] for point in task)

    backend = "scipy" if all(solver.backend == "scipy" for solver in solvers) else "auto"
    return Division(teams, sorted(job.tasks, key=length, reverse=True), backend)


def _run_in_team(job: Job, tasks: list[Task], team: Team) -> tuple[list[int], list[Task]]:
    """Returns the exit codes of a team's points, and the rest of each task that it cannot hold."""
    stopping.stop_files.append(team.stop_file)
    stopping.passed_on.append(team.stop_file)
    os.environ["HEOM_MPI_PROGRESS"] = "plain"  # the teams' bars would overwrite each other
    codes = []
    left = []
    for number in team.claimed(range(len(tasks))):
        for position, point in enumerate(tasks[number]):
            with console.prefixed(f"[{point.number}] "):
                code = _run_if_it_fits(team.comm, job, point)
            if code is None:
                left.append(tasks[number][position:])
            else:
                codes.append(code)
            if code in (None, console.BAD_INPUT):
                break
    return codes, left


def _run_if_it_fits(comm: Any, job: Job, point: Point) -> int | None:
    """Returns the exit code of a point, or None if it needs more memory than its team has."""
    try:
        code = _run_point(comm, job, point)
    except InputError as error:
        return None if OF_MEMORY in str(error) else _give_up(comm, point, error)
    except Exception as error:
        if comm.rank == 0 and not isinstance(error, Stopped):
            console.notice(f"point {point.number} (task {point.task}) has failed")
        raise

    def lacks_memory() -> bool:
        _, result = read_point(job.folder / point.file)
        return result is not None and any(OF_MEMORY in problem for problem in result.problems)

    return None if code == console.NOT_CONVERGED and on_root(comm, lacks_memory) else code
