"""The time of a whole curve, as a user gets it: one sweep on two ranks."""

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

EXAMPLES = ROOT / "heom_mpi/examples"


def _curve(config: Path, quantity: str, symbol: str) -> Measurement:
    """Returns the seconds of a sweep, with the largest relative error of its quantity."""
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
    worst = max(each.error[quantity] / abs(each.observables[quantity]) for each in results)
    detail = (
        f"{sum(each.converged for each in results)} converged, each to {worst:.1%} or better; "
        f"the slowest takes {max(map(total_seconds, results)):.1f} s"
    )
    return Measurement(f"{symbol} at {len(results)} points, seconds on 2 ranks", seconds, detail)


def didv() -> Iterator[Measurement]:
    """Yields the seconds of the example ``didv``, with U = 10 Gamma and T = Gamma / 2."""
    yield _curve(EXAMPLES / "didv.toml", "conductance", "dI/dV")


def resistivity(configs: Sequence[Path] = ()) -> Iterator[Measurement]:
    """Yields the seconds of the example ``resistivity``, or of the caller's sweeps in T."""
    for config in configs or [EXAMPLES / "resistivity.toml"]:
        yield _curve(config, "resistivity", "ρ(T)")
