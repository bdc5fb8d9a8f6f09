"""The tasks of steps 2 and 4: each rank gets the state and generators, and solves its points."""

from dataclasses import replace

import numpy as np

from heom_mpi.frequencies.points import Batch, PointSolver, SolvedBatch
from heom_mpi.impurity.channels import SectorKey
from heom_mpi.impurity.equations import FACTOR_SHIFT
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.matrix.rows import Rows


def broadcast_state(space: Workspace) -> None:
    space.close_point_solvers()
    if not space.is_one_group:
        with space.watch("broadcast"):
            (space.state,) = space.ranks.broadcast([np.asarray(space.state)] * space.ranks.is_root)


def assemble_on_root(space: Workspace, key: SectorKey, real: bool) -> None:
    if space.ranks.is_root:
        space.rows[space.system(key, real)] = space.assembled(key, real)


def broadcast_generator(space: Workspace, key: SectorKey, real: bool, keepers: list[int]) -> None:
    with space.watch("broadcast"):
        held = space.rows.pop(space.system(key, real)) if space.ranks.is_root else None
        matrix = space.ranks.comm.bcast(held.matrix if held else None) if space.ranks.comm else None
    if space.ranks.rank in keepers:
        system = space.system(key, real)
        matrix = held.matrix if held else matrix
        assert matrix is not None
        space.rows[system] = Rows(matrix, space.group, space.equations.spare)


def solve_points(space: Workspace, batches: list[Batch]) -> list[SolvedBatch]:
    solved = []
    for batch in batches:
        points = _point_solver(space, batch)
        with space.watch("frequencies"):
            solved.append(points.run(batch))
            space.iterations += points.iterations
    return solved if space.group.rank == 0 else []


def _point_solver(space: Workspace, batch: Batch) -> PointSolver:
    """Only the last channel's solver is kept, which bounds the memory.

    A group that was sent no generator builds its own, every rank its rows.
    """
    channel, real = batch.channel, batch.method == "shifted"
    if (name := (channel.name, batch.method)) not in space.point_solvers:
        space.close_point_solvers()
        if (system := space.system(channel.sector, real)) not in space.rows:
            space.rows[system] = space.assembled(channel.sector, real)
        shift = max(space.equations.factor_shift, FACTOR_SHIFT * batch.energy_scale)
        crew, vectors = (
            replace(space.crew, factor_shift=shift),
            space.source_and_probe(channel, real),
        )
        space.point_solvers[name] = PointSolver(crew, space.rows[system], *vectors)
    return space.point_solvers[name]
