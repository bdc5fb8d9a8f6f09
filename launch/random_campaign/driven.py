"""Driven dots: free ones for long times, and interacting ones for as long as a few levels serve."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from random_campaign import exact_dynamics
from random_campaign.exact_dynamics import DrivenDot, Table
from random_campaign.problems import Array, RandomProblem, even, spread

FAMILY = "driven dots"
CURVES = ("occupations", "double_occupancy", "current")
SHAPES = ("step", "ramp", "pulse", "sine", "table")
LEVELS = (4, 5)  # of each part of an interacting dot's lead; their difference is the truth's error


@dataclass(frozen=True, eq=False)
class RandomDrive(RandomProblem):
    """``tables`` is the whole config, with the ``points`` of a table in place of its file."""

    tables: Table = field(default_factory=dict)

    def config(self, folder: Path) -> dict[str, Any]:
        """Returns the tables of the config, after writing the files of its drives."""
        drives = [dict(drive) for drive in self.tables["dynamics"]["drive"]]
        for number, drive in enumerate(drives):
            if "points" in drive:
                drive["file"] = str(folder / f"{self.name}-{number}.dat")
                np.savetxt(drive["file"], np.transpose(drive.pop("points")))
        return self.tables | {"dynamics": self.tables["dynamics"] | {"drive": drives}}

    def exact(self) -> tuple[Array, Array]:
        """Returns all curves as one vector, and what fewer levels in the leads would change."""
        dot = DrivenDot(self.tables)
        if self.model["U"]:
            coarse, fine = (exact_dynamics.interacting(dot, count) for count in LEVELS)
        else:
            width = max(lead["width"] for lead in dot.leads)
            count = int(width * (dot.times[-1] / 2 + 1.5 / self.model["temperature"])) + 12
            coarse, fine = (exact_dynamics.free(dot, each) for each in (count, count + 10))
        return flattened(fine), np.abs(flattened(fine) - flattened(coarse))


def flattened(curves: dict[str, Array], ending: str = "") -> Array:
    """Returns the curves of a transient as one vector, or their errors."""
    return np.concatenate([curves[name + ending].ravel() for name in CURVES])


def driven_dot(seed: int, number: int) -> RandomDrive:
    """Returns a dot under one or two drives, which is free if ``number`` is even."""
    random = np.random.default_rng([seed, 35, number])
    is_free = number % 2 == 0
    U = 0.0 if is_free else even(random, 1, 8)
    model = {"U": U, "mu": U / 2 + even(random, -2, 2), "temperature": spread(random, 0.05, 1)}
    is_steady = is_free and random.random() < 0.5
    leads = [_lead(random, is_steady) for _ in range(random.integers(1, 3) if is_free else 1)]
    keys = ["mu", "field", "bath.0.voltage", *(["bias"] * 2 * (len(leads) - 1)), *["U"] * (U > 0)]
    end = spread(random, 3, 25) if is_free else even(random, 3.5, 5) / leads[0]["width"]
    dynamics = {
        "max_time": end,
        "time_steps": 20,
        "initial": "steady" if is_steady else random.integers(0, 2, 2).tolist(),
        "drive": [_drive(random, keys, end) for _ in range(random.integers(1, 3))],
    }
    return RandomDrive(
        name=f"driven-{seed}-{number}",
        family=FAMILY,
        model=model,
        keys={},
        transform=np.zeros_like,
        further="dynamics",
        tables={"model": model, "bath": leads, "dynamics": dynamics},
    )


def _lead(random: Generator, in_equilibrium: bool) -> Table:
    return {
        "kind": str(random.choice(["semicircle", "flat"])),
        "gamma": spread(random, 0.15, 1.2),
        "width": spread(random, 1.5, 4),
        "center": even(random, -0.7, 0.7),
        "mu": 0.0 if in_equilibrium else even(random, -1, 1),
    }


def _drive(random: Generator, keys: list[str], end: float) -> Table:
    shape = str(random.choice(SHAPES))
    drive = {"key": str(random.choice(keys)), "shape": shape, "amplitude": even(random, -3, 3)}
    if shape in ("ramp", "pulse"):
        drive["duration"] = end * spread(random, 0.02, 0.8)
    if shape == "sine":
        drive["frequency"] = spread(random, 0.5, 8)
    if shape == "table":
        times = np.concatenate([[0], np.sort(random.uniform(0, end, 4)), [end]])
        drive["points"] = [times.tolist(), random.uniform(-1, 1, len(times)).tolist()]
    return drive
