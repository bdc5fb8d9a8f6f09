"""The time of the example ``didv``: dI/dV at 41 biases, for U = 10 Gamma and T = Gamma / 2."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import heom_mpi
from benchmarks.measurement import Measurement
from benchmarks.whole_runs import ROOT


def didv(ranks: int = 2) -> Iterator[Measurement]:
    """Yields the seconds of the whole sweep, with the largest relative error of its points."""
    config = ROOT / "heom_mpi/examples/didv.toml"
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "didv")
        launcher = ["mpirun", "-n", str(ranks), sys.executable, "-m", "heom_mpi"]
        started = time.perf_counter()
        subprocess.run(
            [*launcher, "sweep", config, "-o", output], stdout=subprocess.DEVNULL, check=True
        )
        seconds = time.perf_counter() - started
        results = [heom_mpi.load(path) for path in output.glob("point-*.h5")]
    worst = max(
        each.error["conductance"] / abs(each.observables["conductance"]) for each in results
    )
    detail = f"{len(results)} biases; the largest error is {worst:.1%}"
    yield Measurement(f"dI/dV on {ranks} ranks, seconds", seconds, detail)
