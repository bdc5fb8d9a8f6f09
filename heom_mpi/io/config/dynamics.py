"""From a checked ``[dynamics]`` table to the experiment that it describes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.dynamics.experiment import Drive, Experiment, product_of
from heom_mpi.heom.dynamics.waveforms import Piecewise, Sine, Waveform
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.io.config.tables import Config
from heom_mpi.io.formats.drive_table import read_drive
from heom_mpi.io.formats.notices import Notify
from heom_mpi.physics.model.local import hubbard


def experiment_of(
    config: Config, problem: Problem, has_default_mu: bool, notify: Notify
) -> Experiment:
    """Returns the experiment of a config on its problem, which is in the user's orbitals.

    A drive of U does what a change of that key does: the defaults of mu and U_between follow it.
    """
    table = config.tables["dynamics"]
    model = config.tables["model"]
    between = 0.0 if "U_between" in model else None
    mu = None if has_default_mu else 0.0
    per_U = hubbard(1.0, mu=mu, orbitals=problem.model.orbitals, U_between=between)
    drives = []
    for number, entry in enumerate(table.get("drive", ())):
        with errors_in(f"dynamics.drive.{number}"):
            operator, voltages = moved_by(entry["key"], problem, per_U)
            waveform = _waveform(entry, config, notify)
        drives.append(
            Drive(label=entry["key"], operator=operator, voltages=voltages, waveform=waveform)
        )
    with errors_in("dynamics.initial"):
        initial = initial_state(table["initial"], problem.model.flavours)
    with errors_in("dynamics"):
        return Experiment(
            problem=problem,
            times=np.linspace(0, table["max_time"], table["time_steps"] + 1),
            initial=initial,
            filling=model.get("filling"),
            drives=tuple(drives),
        )


def moved_by(key: str, problem: Problem, per_U: Operator) -> tuple[Operator, Array]:
    """Returns the derivatives of H and of the baths' voltages by a drive's key."""
    orbitals = problem.model.orbitals
    count = len(problem.reservoirs)
    voltages = np.zeros(count)
    if key == "U":
        return per_U, voltages
    if key in ("mu", "field"):
        is_mu = key == "mu"
        return hubbard(0.0, mu=float(is_mu), field=float(not is_mu), orbitals=orbitals), voltages
    if key == "bias":
        if count != 2:
            raise InputError(f'"bias" needs two baths, not {count}; drive "bath.0.voltage" instead')
        voltages[:] = 1 / 2, -1 / 2
    else:
        bath = int(key.split(".")[1])
        if bath >= count:
            raise InputError(f'"{key}": there are {count} baths, counted from 0')
        voltages[bath] = 1
    return np.zeros(per_U.shape), voltages


def initial_state(initial: str | Sequence[float], flavours: int) -> Operator | None:
    """Returns the density matrix of "empty" or of some occupations, or None for "steady"."""
    if initial == "steady":
        return None
    occupations = np.zeros(flavours) if initial == "empty" else np.array(initial)
    if len(occupations) != flavours:
        raise InputError(
            f"needs an occupation for each of the {flavours} spin-orbitals, first all of spin up, "
            f"not {len(occupations)}"
        )
    return product_of(occupations)


def _waveform(entry: dict[str, Any], config: Config, notify: Notify) -> Waveform:
    """Returns the amplitude times the shape of a ``[[dynamics.drive]]`` table."""
    amplitude = entry.get("amplitude", 1.0)
    match entry["shape"]:
        case "sine":
            return Sine(amplitude, entry["frequency"])
        case "step":
            points: Any = [0], [1]
        case "ramp":
            points = [0, entry["duration"]], [0, 1]
        case "pulse":
            points = [0, entry["duration"], entry["duration"]], [1, 1, 0]
        case _:
            path = config.path(entry["file"])
            points = read_drive(path, tuple(entry.get("columns", ())) or None)
            time, value = (column[-1] for column in points)
            if value and time < config.tables["dynamics"]["max_time"]:
                notify(f"{path} ends at t = {time:g}, and its last value, {value:g}, stays")
    times, values = np.array(points, dtype=float)
    return Piecewise.through(times, amplitude * values)
