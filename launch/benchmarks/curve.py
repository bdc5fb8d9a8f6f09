"""The time of a whole curve rho(T), as a user gets it: one sweep on two ranks."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import heom_mpi
from benchmarks.measurement import Measurement
from benchmarks.whole_runs import FINISHED_EXIT_CODES, ROOT
from heom_mpi.results.result import total_seconds


def resistivity(configs: Sequence[Path] = ()) -> Iterator[Measurement]:
    """Yields the seconds of the example `resistivity`, or of the caller's sweeps in T."""
    for config in configs or [ROOT / "heom_mpi/examples/resistivity.toml"]:
        with tempfile.TemporaryDirectory() as folder:
            words = ["mpirun", "-n", "2", sys.executable, "-m", "heom_mpi", "sweep", str(config)]
            started = time.perf_counter()
            done = subprocess.run(
                [*words, "-o", f"{folder}/out"], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
            )
            seconds = time.perf_counter() - started
            if done.returncode not in FINISHED_EXIT_CODES:
                done.check_returncode()
            results = [heom_mpi.load(path) for path in Path(folder).glob("out/point-*.h5")]
        coldest = min(results, key=lambda result: result.observables["temperature"])
        worst = max(r.error["resistivity"] / r.observables["resistivity"] for r in results)
        lowest = coldest.observables["temperature"]
        detail = (
            f"{sum(result.converged for result in results)} converged, each to {worst:.1%} or "
            f"better; T = {lowest:g} takes {total_seconds(coldest):.0f} s"
        )
        yield Measurement(f"ρ(T) at {len(results)} points, seconds on 2 ranks", seconds, detail)
