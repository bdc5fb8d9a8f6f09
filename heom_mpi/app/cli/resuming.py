"""What ``--resume`` does about a config that has changed since its file was written."""

import json
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi.accuracy.approximation import Step
from heom_mpi.dmft.lattice_problem import LatticeProblem
from heom_mpi.dmft.start import first_state, is_in_basis_of
from heom_mpi.dmft.state import LoopState
from heom_mpi.errors import InputError
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.io.config.calculation import Calculation
from heom_mpi.io.config.fingerprint import changed_physics
from heom_mpi.io.config.starts import start_of
from heom_mpi.io.config.tables import Config, loop_tolerance
from heom_mpi.io.storage.loop_state import restored


def require_same_physics(path: Path, stored: dict[str, Any], config: Config) -> None:
    """Raises an ``InputError`` that names the keys, unless the file is a run of this physics."""
    if "physics" not in stored:
        raise InputError(f"{path}: was not written by heom-mpi run, so it cannot be resumed")
    changed = changed_physics(json.loads(stored["physics"]), config.physics())
    if changed:
        raise InputError(
            f"{path}: cannot be resumed, because the physics changed: {', '.join(changed)}. "
            "Use another output, or --force to start afresh"
        )


def is_finished(stored: dict[str, Any], config: Config) -> bool:
    """Returns whether a run has ended, and with a dmft.tolerance no looser than the config's."""
    if "checkpoint" in stored:
        return False
    earlier = json.loads(stored["config"])
    return "dmft" not in earlier or loop_tolerance(earlier) <= loop_tolerance(config.tables)


def state_from_result(
    solver: ImpuritySolver,
    calculation: Calculation,
    config: Config,
    path: Path,
    stored: dict[str, Any],
) -> LoopState | None:
    """Returns a loop's state at the bath of the file's result, or None if the checkpoint serves.

    A converged loop has no checkpoint. The rungs in a checkpoint are of one truncation only, and of
    the basis that was solved, while a result is in the user's orbitals.
    """
    problem = calculation.problem
    if not isinstance(problem, LatticeProblem) or "result" not in stored:
        return None
    truncation = json.loads(stored["config"])["solver"].get("truncation", "auto")
    if "checkpoint" in stored and truncation == config.settings.truncation:
        saved = {key: np.asarray(value) for key, value in stored["checkpoint"]["loop"].items()}
        if not saved or is_in_basis_of(restored(saved, problem, config.settings), problem):
            return None
    tables = config.tables | {"dmft": {"start": str(path.absolute())}}
    state = first_state(solver, problem, start_of(replace(config, tables=tables), problem))
    steps = _steps_of(stored["result"]["history"])
    return replace(state, history=steps, earlier_iterations=len(steps))


def _steps_of(history: dict[str, Any]) -> tuple[Step, ...]:
    """Returns a ``Step`` for each row of a result's history, which is stored by columns."""
    names = [field.name for field in fields(Step) if field.name in history]
    rows = zip(*(history[name].tolist() for name in names), strict=True)
    return tuple(Step(**dict(zip(names, row, strict=True))) for row in rows)
