"""Benchmarks that time the whole command, also against the last release."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

import heom_mpi
from benchmarks.measurement import Measurement
from heom_mpi.app.batch.scaling_study import FINISHED_EXIT_CODES, SIMULATION_ENVIRONMENT
from heom_mpi.results.result import total_seconds

RELEASE = "891a347"
ROOT = Path(__file__).parents[2]
SHORT_RUN, REPEATS = 6, 3  # a run of fewer seconds is repeated, and the fastest counts
NEIGHBOURS = (
    1,
    1 - 1e-3,
    1 + 1e-3,
)  # factors of U; a config's time can double with its last digits


def bethe(accuracy: float = 1e-3, **model: float | str) -> tuple[str, ...]:
    """The README's example, with other keys."""
    keys = (f"model.{key}={value}" for key, value in model.items())
    return ("bethe", f"solver.accuracy={accuracy}", *keys)


DENSITY = {"interaction": "density"}
CASES = {
    "Three orbitals": bethe(5e-3, orbitals=3, U=7, J=1.2, mu=1.8, temperature=0.1, **DENSITY),
    "Two orbitals": bethe(orbitals=2, U=2.5, J=0.3, mu=3, temperature=0.05, **DENSITY),
    "Two Kanamori orbitals": bethe(3e-3, orbitals=2, U=3, J=0.4, mu=2, temperature=0.1),
    "Cold doped metal": bethe(mu=1.4, temperature=0.012),
}
KANAMORI_MODEL = {"orbitals": 3, "U": 6, "J": 1, "mu": 1.2, "temperature": 0.05}
KANAMORI_IMPURITY = (
    *("anderson", "solver.accuracy=1e-2", "bath.kind=semicircle", "bath.gamma=1", "bath.width=2"),
    *(f"model.{key}={value}" for key, value in KANAMORI_MODEL.items()),
)
HEAVIEST = "Three orbitals, tighter"
RANK_CASES = {
    HEAVIEST: (*CASES["Three orbitals"], "solver.accuracy=2e-3"),
    "Kanamori impurity": KANAMORI_IMPURITY,
    "Three orbitals": CASES["Three orbitals"],
    "Copper and oxygen sites": (
        *("charge_transfer", "lattice.sites=[[1],[2],[3]]"),
        *("model.U=[9,4,4]", "model.double_counting=[5,7,7]"),
    ),
    "Cold doped metal": CASES["Cold doped metal"],
}


def single_runs(folder: Path) -> list[Path]:
    """Returns the configs in a folder, without its sweeps."""
    paths = sorted(folder.glob("*.toml"))
    return [path for path in paths if "sweep" not in tomllib.loads(path.read_text("utf-8"))]


EXAMPLES = [path.stem for path in single_runs(ROOT / "heom_mpi/examples")]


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

    def last_solve(self, name: str) -> Measurement:
        before, last = self.result.history["seconds"][-2:]
        is_new = len(set(self.result.history["unknowns"][-3:-1])) > 1
        detail = (
            f"{last:.2f} s against {before:.2f} s" + ", which also built the hierarchy" * is_new
        )
        return Measurement(f"{name}: the last solve against the one before", last / before, detail)


@cache
def _released() -> tempfile.TemporaryDirectory[str]:
    """A folder with that release's package, and its C code compiled."""
    folder = tempfile.TemporaryDirectory()
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(source)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
        subprocess.run([*pip, "--target", folder.name, source], check=True)
    return folder


@cache
def run(
    config: str | Path,
    *keys: str,
    ranks: int,
    released: bool = False,
    simulated: bool = False,
    copies: int = 1,
) -> Run:
    """Returns the run of a config, or of an example by its name, with some keys changed.

    Several ``copies`` run side by side, and the seconds are their mean. Benchmarks share a run.
    """
    path = config if isinstance(config, Path) else ROOT / f"heom_mpi/examples/{config}.toml"
    # Each mpirun would bind its copy to the same first core.
    launcher = ["mpirun", "-n", str(ranks), *(["--bind-to", "none"] if ranks == 1 else [])]
    words = [*launcher, sys.executable, "-m", "heom_mpi", "run", str(path.resolve())]
    words += [f"--set={key}" for key in keys]
    environment = os.environ | (SIMULATION_ENVIRONMENT if simulated else {})
    place = _released().name if released else None  # python -m looks there first

    def once(_: int) -> Run:
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "out.h5")
            started = time.perf_counter()
            done = subprocess.run(
                [*words, "-o", output],
                cwd=place or folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
            )
            if done.returncode not in FINISHED_EXIT_CODES:
                done.check_returncode()
            return Run(time.perf_counter() - started, heom_mpi.load(output))

    runs: list[Run] = []
    while not runs or (len(runs) < REPEATS and runs[0].seconds < SHORT_RUN):
        with ThreadPoolExecutor(copies) as threads:
            each = list(threads.map(once, range(copies)))
        runs.append(Run(float(np.mean([copy.seconds for copy in each])), each[0].result))
    return min(runs, key=lambda each: each.seconds)


def compared(name: str, faster: Run, slower: Run, remark: str = "") -> Measurement:
    """Returns the row with the ratio of two runs' times."""
    detail = (
        f"{faster.seconds:.1f} s against {slower.seconds:.1f} s{remark}{missed(faster, slower)}"
    )
    return Measurement(name, slower.seconds / faster.seconds, detail)


def missed(*runs: Run) -> str:
    """Returns a remark if a run has missed its targets, which makes its time meaningless."""
    return "" if all(each.result.converged for each in runs) else "; NOT ALL RUNS CONVERGED"


def example() -> Iterator[Measurement]:
    ours = run("bethe", ranks=2)
    stages = {stage: times[0] for stage, times in ours.timing["seconds"].items()}
    stages["start-up"] = ours.seconds - total_seconds(ours.result)
    detail = ", ".join(f"{s.replace('_', ' ')} {t:.1f}" for s, t in stages.items() if t > 0.1)
    detail += f"; {ours.timing['peak_memory'].max() / 1e6:.0f} MB per rank"
    yield Measurement("Example, seconds", ours.seconds, detail)


def last_solves() -> Iterator[Measurement]:
    for name, keys in CASES.items():
        yield run(*keys, ranks=2).last_solve(name)


def cold() -> Iterator[Measurement]:
    for name, keys in {
        "T = 0.005": bethe(temperature=0.005),
        "T = 0.001": bethe(temperature=0.001),
        "T = 0.001, μ = 1.4": bethe(temperature=0.001, mu=1.4),
    }.items():
        colder = run(*keys, ranks=2)
        detail = f"{colder.result.details['hierarchy']['unknowns']:,} unknowns"
        yield Measurement(f"{name}, seconds", colder.seconds, detail)


def release() -> Iterator[Measurement]:
    """Yields the speed on one rank over that of the last release, for the cases and examples."""
    for name, keys in (CASES | {name: (name,) for name in EXAMPLES}).items():
        ours, theirs = run(*keys, ranks=1), run(*keys, ranks=1, released=True)
        yield compared(f"{name} against {RELEASE}", ours, theirs)


def neighbours(configs: Sequence[Path] = ()) -> Iterator[Measurement]:
    """Yields the same for the caller's configs, as the median over each and its two neighbours.

    Two runs go side by side.
    """
    _released()  # once, before the threads ask for it
    for config in configs:
        interaction = np.array(tomllib.loads(config.read_text("utf-8"))["model"].get("U", 0))
        started = []
        with ThreadPoolExecutor(2) as threads:
            for factor in NEIGHBOURS:
                changed = json.dumps((factor * interaction).tolist())
                keys = [f"model.U={changed}"] if factor != 1 and interaction.any() else []
                start = partial(threads.submit, run, config, *keys, ranks=1)
                started.append((start(released=True), start()))
        pairs = [(ours.result(), theirs.result()) for theirs, ours in started]
        ratio = np.median([theirs.seconds / ours.seconds for ours, theirs in pairs])
        detail = ", ".join(f"{a.seconds:.1f} s against {b.seconds:.1f} s" for a, b in pairs)
        detail += missed(*(each for pair in pairs for each in pair))
        yield Measurement(f"{config.stem} against {RELEASE}", float(ratio), detail)
