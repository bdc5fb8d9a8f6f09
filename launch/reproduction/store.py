"""DMFT runs that are computed once and then read from a folder."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import heom_mpi
from heom_mpi import Result
from heom_mpi.results.result import total_seconds


@dataclass(frozen=True)
class Store:
    folder: Path
    wannier: Path | None = None  # a folder with the files of the materials

    def solve(
        self,
        U: float,
        T: float,
        kind: str = "bethe",
        start: str | Path = "metal",
        model: dict[str, Any] | None = None,
        dmft: dict[str, Any] | None = None,
        progress: Callable[[dict[str, float]], None] | None = None,
        file: Path | None = None,
        **solver: Any,
    ) -> Result:
        """``details["path"]`` of the result names its file, from which another run can start."""
        options = {**(model or {}), **(dmft or {}), **solver}
        origin = start if isinstance(start, str) else f"after {start.stem.split('_')[1]}"
        words = [kind, f"U={U:g}", f"T={T:g}", origin, *(f"{k}={v}" for k, v in options.items())]
        path = self.folder / f"{' '.join(words).replace(' ', '_')}.h5"
        if not path.exists():
            config = {
                "model": {"U": U, "temperature": T, **(model or {})},
                "lattice": {"kind": kind} | ({"file": file} if file else {}),
                "dmft": {"start": start, **(dmft or {})},
                "solver": solver,
            }
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "not converged")  # the figures mark such runs
                result = heom_mpi.run(config, progress=progress)
            self.folder.mkdir(parents=True, exist_ok=True)
            heom_mpi.save(result, path, overwrite=True)
            print(
                f"{path.name}: {total_seconds(result):.0f} s",
                *result.problems,
                sep="; ",
                flush=True,
            )
        result = heom_mpi.load(path)
        result.details["path"] = path
        return result


def pairs(result: Result) -> float:
    return float(result.observables["double_occupancy"][0])


def lowest_green(result: Result) -> float:
    return float(result.matsubara.G[0, 0, 0, 0].imag)


def at_fermi_level(result: Result) -> float:
    return float(np.interp(0.0, result.omega, result.A[0, :, 0]))
