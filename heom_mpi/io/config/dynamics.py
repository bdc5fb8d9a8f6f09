"""The ``[dynamics]`` table: its checks, and the experiment that it describes."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array, Operator
from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.dynamics.experiment import MOST_DRIVES, Drive, Experiment, product_of
from heom_mpi.heom.dynamics.waveforms import Piecewise, Sine, Waveform
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.io.config import schema
from heom_mpi.io.formats.drive_table import read_drive
from heom_mpi.io.formats.notices import Notify
from heom_mpi.physics.model.local import hubbard

Locate = Callable[[str], Path]  # gives the path of a file that the config names


def checked_dynamics(dynamics: dict[str, Any], is_lattice: bool) -> dict[str, Any]:
    """Returns ``[dynamics]`` with a checked list under "drive", if it fits the problem."""
    if is_lattice:
        raise InputError(
            "dynamics: needs one impurity in a [bath]; a [lattice] cannot be propagated in time"
        )
    if "max_time" not in dynamics:
        raise InputError("dynamics.max_time: is missing")
    given = dynamics.get("drive", [])
    entries = given if isinstance(given, list) else [given]
    if len(entries) > MOST_DRIVES:
        raise InputError(
            f"{schema.DRIVE}: there are {len(entries)} drives, and the limit is {MOST_DRIVES}"
        )
    drives = []
    for entry in entries:
        drive = schema.parse_table(schema.DRIVE, entry)
        drive.setdefault("shape", "table" if "file" in drive else "step")
        if "key" not in drive:
            raise InputError(f'{schema.DRIVE}.key: is missing; it says what is driven, as "bias"')
        schema.check_kind(schema.DRIVE, drive, schema.DRIVE_SHAPES, ("key",), by="shape")
        drives.append(drive)
    return dynamics | {"drive": drives}


def experiment_of(
    tables: Mapping[str, Any],
    locate: Locate,
    problem: Problem,
    has_default_mu: bool,
    notify: Notify,
) -> Experiment:
    """Returns the experiment of a config's tables on its problem, in the user's orbitals.

    A drive of U does what a change of that key does: the defaults of mu and U_between follow it.
    """
    table = tables["dynamics"]
    model = tables["model"]
    between = 0.0 if "U_between" in model else None
    mu = None if has_default_mu else 0.0
    per_U = hubbard(1.0, mu=mu, orbitals=problem.model.orbitals, U_between=between)
    drives = []
    for number, entry in enumerate(table.get("drive", ())):
        with errors_in(f"dynamics.drive.{number}"):
            operator, voltages = moved_by(entry["key"], problem, per_U)
            waveform = _waveform(entry, table["max_time"], locate, notify)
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


def _waveform(entry: dict[str, Any], max_time: float, locate: Locate, notify: Notify) -> Waveform:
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
            path = locate(entry["file"])
            points = read_drive(path, tuple(entry.get("columns", ())) or None)
            time, value = (column[-1] for column in points)
            if value and time < max_time:
                notify(f"{path} ends at t = {time:g}, and its last value, {value:g}, stays")
    times, values = np.array(points, dtype=float)
    return Piecewise.through(times, amplitude * values)
