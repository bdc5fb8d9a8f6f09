"""Benchmarks that time the whole command, also against the last release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import heom_mpi
from benchmarks.measurement import Measurement
from heom_mpi.analysis.result import total_seconds

RELEASE = "081941d"
ROOT = Path(__file__).parents[2]
SHORT_RUN, REPEATS = 6, 3  # a run of fewer seconds is repeated, and the fastest counts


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
    "The example": ("bethe",),
}
EXAMPLES = [
    path.stem
    for path in sorted((ROOT / "heom_mpi/examples").glob("*.toml"))
    if "[sweep]" not in path.read_text("utf-8")
]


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
    example: str,
    *keys: str,
    ranks: int,
    released: bool = False,
    variables: tuple[tuple[str, str], ...] = (),
) -> Run:
    """An example with some keys changed. Benchmarks share it."""
    with tempfile.TemporaryDirectory() as folder:
        config, output = ROOT / "heom_mpi/examples" / f"{example}.toml", Path(folder, "out.h5")
        words = ["mpirun", "-n", str(ranks)]
        words += [sys.executable, "-m", "heom_mpi", "run", str(config), "-o", str(output)]
        words += ["--force", *(f"--set={key}" for key in keys)]
        place = _released().name if released else folder  # python -m looks there first
        runs, environment = list[Run](), os.environ | dict(variables)
        while not runs or (len(runs) < REPEATS and runs[0].seconds < SHORT_RUN):
            started = time.perf_counter()
            subprocess.run(words, cwd=place, env=environment, stdout=subprocess.DEVNULL, check=True)
            runs.append(Run(time.perf_counter() - started, heom_mpi.load(output)))
    return min(runs, key=lambda each: each.seconds)


def compared(name: str, faster: Run, slower: Run, remark: str = "") -> Measurement:
    detail = f"{faster.seconds:.1f} s against {slower.seconds:.1f} s{remark}"
    return Measurement(name, slower.seconds / faster.seconds, detail)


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
    """For developers: one rank against that of the last release."""
    without_cells = {name: (name,) for name in EXAMPLES if name != "charge_transfer"}
    for name, keys in (CASES | without_cells).items():
        ours, theirs = run(*keys, ranks=1), run(*keys, ranks=1, released=True)
        yield compared(f"{name} against {RELEASE}", ours, theirs)
