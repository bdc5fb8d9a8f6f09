"""Benchmarks that time the whole command, also against the first release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from support.models import three_peak_table

import heom_mpi
from benchmarks.measurement import Measurement, measured
from heom_mpi.analysis.result import total_seconds
from heom_mpi.cluster.scaling_study import CROWDED

RELEASE = "8f86251"
ROOT = Path(__file__).parents[2]
TEN_MINUTES, COST_OF_HALVING = 600, 4  # halving T multiplies the time by more than that
DOPED = ("bethe", "model.mu=1", "model.temperature=0.01")
COLD_ORBITALS = ("two_orbitals", "model.temperature=0.1", "solver.accuracy=1e-3")


@dataclass(frozen=True)
class Run:
    seconds: float
    result: heom_mpi.Result

    @property
    def timing(self) -> dict:
        return self.result.details["timing"]

    @property
    def waiting(self) -> float:
        """The largest share of the command's time for which a rank waits."""
        return float(self.timing["seconds"]["waiting"].max() / self.seconds)

    @property
    def last_solve(self) -> float:
        """Over the iteration before it, which is on the same rung."""
        before, last = self.result.history["seconds"][-2:]
        return float(last / before)


def run(
    config: str | Path,
    *keys: str,
    ranks: int = 2,
    release: bool = False,
    repeats: int = 1,
    environment: dict[str, str] | None = None,
    limit: float = 0,
) -> Run:
    """The fastest of some runs of a config, or of an example by its name. ``limit`` is in s."""
    path = config if isinstance(config, Path) else ROOT / "heom_mpi/examples" / f"{config}.toml"
    with tempfile.TemporaryDirectory() as folder:
        if release:  # python -m looks in its own folder first
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "heom_mpi"])
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder)
        words = ["mpirun", "-n", str(ranks), sys.executable, "-m", "heom_mpi", "run", str(path)]
        words = ["timeout", str(limit), *words]  # a limit of 0 is none
        words += ["-o", "out.h5", "--force", *(f"--set={key}" for key in keys)]
        runs, variables = [], os.environ | (environment or {})
        for _ in range(repeats):
            started = time.perf_counter()
            subprocess.run(words, cwd=folder, env=variables, stdout=subprocess.DEVNULL, check=True)
            runs.append(Run(time.perf_counter() - started, heom_mpi.load(Path(folder, "out.h5"))))
    return min(runs, key=lambda each: each.seconds)


def _against_release(name: str, ours: Run, theirs: Run) -> Iterator[Measurement]:
    detail = f"{ours.seconds:.1f} s against {theirs.seconds:.1f} s"
    yield Measurement(f"{name} against release 0.1.0", theirs.seconds / ours.seconds, detail)
    detail = " against ".join(f"{s:.2f} s" for s in ours.result.history["seconds"][:-3:-1])
    yield Measurement(f"{name}: the last solve against the one before", ours.last_solve, detail)


def example() -> Iterator[Measurement]:
    ours = run("bethe", repeats=3)
    stages = {stage: times[0] for stage, times in ours.timing["seconds"].items()}
    stages["start-up"] = ours.seconds - total_seconds(ours.result)
    detail = ", ".join(f"{s.replace('_', ' ')} {t:.1f}" for s, t in stages.items() if t > 0.1)
    detail += f"; {ours.timing['peak_memory'].max() / 1e6:.0f} MB per rank"
    yield Measurement("Example, seconds", ours.seconds, detail)
    yield from _against_release("Example", ours, run("bethe", release=True, repeats=2))


def cold() -> Iterator[Measurement]:
    ours, theirs = (run("bethe", "model.temperature=0.005", release=old) for old in (False, True))
    yield from _against_release("T = 0.005", ours, theirs)
    temperature, seconds = 0.005, ours.seconds
    while COST_OF_HALVING * seconds < TEN_MINUTES:
        name = f"T = {(temperature := temperature / 2):g}, seconds"
        try:
            colder = run("bethe", f"model.temperature={temperature}", limit=TEN_MINUTES)
        except subprocess.CalledProcessError as error:
            yield Measurement(
                name, np.inf, "over ten minutes" if error.returncode == 124 else "failed"
            )
            return
        detail = f"{colder.result.details['hierarchy']['unknowns']:,} unknowns"
        yield Measurement(name, seconds := colder.seconds, detail)


def ranks() -> Iterator[Measurement]:
    for name, keys, repeats in (
        ("Doped metal", DOPED, 1),
        ("Two-orbital example", ("two_orbitals",), 3),
        ("Two orbitals, colder", COLD_ORBITALS, 1),
    ):
        one, two = (run(*keys, ranks=count, repeats=repeats) for count in (1, 2))
        detail = (
            f"{two.seconds:.1f} s against {one.seconds:.1f} s; a rank waits for {two.waiting:.0%}"
        )
        yield Measurement(f"{name}, 2 ranks against 1", one.seconds / two.seconds, detail)


def simulation() -> Iterator[Measurement]:
    for name, keys, counts in (
        ("Two-orbital example", ("two_orbitals",), (2, 16, 64)),
        ("Two orbitals, colder", COLD_ORBITALS, (16,)),
    ):
        alone = total_seconds(run(*keys, ranks=1).result)
        for count in counts:
            seconds = total_seconds(run(*keys, ranks=count, environment=CROWDED).result)
            detail = f"{seconds:.2f} s against {alone:.2f} s"
            if count == 2:
                detail += f"; two ranks really take {total_seconds(run(*keys).result):.2f} s"
            yield Measurement(f"{name}, {count} ranks", alone / seconds / count, detail)


def memory(cap: float = 17.0) -> Iterator[Measurement]:
    """What a whole run adds to one on a tiny hierarchy."""
    counted = measured("solve", rung=cap, final=False)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "bath.dat"), np.transpose(three_peak_table()), header="omega Gamma")
        config = Path(folder, "a.toml")
        config.write_text("model = {U = 4, temperature = 0.05}\nbath.file = 'bath.dat'\n")
        per_entry = []
        for release in (False, True):
            small, large = (
                run(config, f"solver.cap={c}", ranks=1, release=release) for c in (9, cap)
            )
            grown = large.timing["peak_memory"][0] - small.timing["peak_memory"][0]
            unknowns = np.diff([r.result.details["hierarchy"]["unknowns"] for r in (small, large)])
            per_entry.append(grown / unknowns[0] * counted["unknowns"] / counted["entries"])
    detail = f"{per_entry[0]:.0f} against {per_entry[1]:.0f} bytes; {counted['entries']:,} entries"
    yield Measurement("Peak memory per entry against release 0.1.0", np.divide(*per_entry), detail)
