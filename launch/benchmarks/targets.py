"""The benchmarks. Each yields rows of the table."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import heom_mpi

QMC_DOUBLE_OCCUPANCY = 0.07636
# Level, Lorentzians, seconds and megabytes in Table I of Hou et al., from another machine.
TABLE_I = (
    (1, 9, 2, 0.2),
    (2, 9, 34, 9),
    (3, 9, 959, 175),
    (4, 9, 48934, 2361),
    (4, 14, 99356, 5584),
    (4, 18, 1637256, 11366),
    (5, 9, 302174, 21378),
)
TABLE_I_PADE_ORDER = 4


@dataclass(frozen=True)
class Row:
    name: str
    value: float
    detail: str
    at_least: float | None = None
    at_most: float | None = None


def measured(name: str, ranks: int = 1, **options: Any) -> dict[str, Any]:
    words = ["mpirun", "-n", str(ranks), sys.executable, "-m", "benchmarks.measure", name]
    done = subprocess.run([*words, json.dumps(options)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def example() -> Iterator[Row]:
    config = resources.files("heom_mpi.examples") / "bethe.toml"
    with tempfile.TemporaryDirectory() as folder:
        started, output = time.perf_counter(), Path(folder, "out.h5")
        words = ["mpirun", "-n", "2", "heom-mpi", "run", str(config), "-o", str(output)]
        subprocess.run(words, stdout=subprocess.DEVNULL, check=True)
        wall, result = time.perf_counter() - started, heom_mpi.load(output)
    timing = result.details["timing"]
    seconds = {stage: times[0] for stage, times in timing["seconds"].items()}
    detail = (
        f"{len(result.history['iteration'])} iterations, "
        f"{timing['peak_memory'].max() / 1e6:.0f} MB per rank"
    )
    yield Row("Example on 2 ranks, seconds", wall, detail, at_most=15)
    outside = 1 - (seconds["frequencies"] + seconds["steady_state"]) / sum(seconds.values())
    detail = ", ".join(f"{stage} {time:.1f} s" for stage, time in seconds.items() if time > 0.2)
    yield Row("Share outside the Krylov solves", outside, detail, at_most=0.35)


def qutip(sample: int = 8) -> Iterator[Row]:
    from benchmarks.against_qutip import compare

    found = compare(sample)
    detail = (
        f"{found['ours']:.2f} s against {found['theirs']:.0f} s ({found['solver']}, "
        f"from {sample} of 128 "
        f"frequencies; {found['building']:.0f} s to build); G differs by {found['difference']:.0e}"
    )
    yield Row("Against QuTiP", found["theirs"] / found["ours"], detail, at_least=100)


def truncation() -> Iterator[Row]:
    """The cheapest rung from which on all that were tried are within 2e-4 of QMC."""

    def cheapest(runs: list[dict[str, Any]]) -> dict[str, Any]:
        misses = [
            n for n, run in enumerate(runs) if abs(run["value"] - QMC_DOUBLE_OCCUPANCY) > 2e-4
        ]
        return runs[max(misses, default=-1) + 1]

    weight = cheapest([measured("double_occupancy", rung=cap) for cap in range(7, 14)])
    level = cheapest(
        [
            measured("double_occupancy", rung=n, solver={"level": n, "accuracy": 1.2e-3})
            for n in (4, 5, 6)
        ]
    )
    detail = " against ".join(
        f"{run['seconds']:.2f} s ({run['unknowns']:,.0f} unknowns)" for run in (weight, level)
    )
    yield Row(
        "By weight against by level", level["seconds"] / weight["seconds"], detail, at_least=30
    )


def methods() -> Iterator[Row]:
    """All to the same true residual."""

    def stage(ranks: int = 1, final: bool = True, **solver: Any) -> float:
        return measured("solve", ranks, rung=11, final=final, solver={"residual": 1e-6, **solver})[
            "frequencies"
        ]

    cold, warm = stage(method="ksp", warm_start=False), stage(method="ksp")
    for name, final in (("", False), (", with every true residual", True)):
        shifted = stage(final=final, method="shifted")
        detail = f"{shifted:.2f} s against {cold:.1f} s"
        yield Row(
            f"shifted against cold ksp{name}",
            cold / shifted,
            detail,
            at_least=None if final else 20,
        )
    yield Row("Warm against cold ksp", cold / warm, f"{warm:.1f} s against {cold:.1f} s")
    for name, alone in (("cold", cold), ("warm", warm)):
        shared = stage(2, method="ksp", warm_start=name == "warm")
        yield Row(
            f"ksp, {name}, 2 ranks against 1",
            alone / shared,
            f"{shared:.1f} s against {alone:.1f} s",
            at_least=1.75,
        )


def bandwidth() -> Iterator[Row]:
    found = measured("bandwidth", rung=22)
    for kind in ("complex", "real"):
        rates = f"{found[kind] / 1e9:.1f} of {found['memory'] / 1e9:.1f} GB/s"
        detail = f"{rates}, on {found[f'{kind} bytes'] / 1e6:.0f} MB"
        name = f"Product against memory bandwidth, {kind}"
        yield Row(name, found[kind] / found["memory"], detail, at_least=0.7)


def growth() -> Iterator[Row]:
    small, large = (measured("solve", rung=cap, final=False) for cap in (15.6, 21.5))
    sizes = f"{large['unknowns']:,.0f} against {small['unknowns']:,.0f} unknowns"
    for name, key, unit, factor in (
        ("Time", "seconds", "µs", 1e6),
        ("Memory", "grown", "bytes", 1),
    ):
        before, after = (factor * run[key] / run["entries"] for run in (small, large))
        detail = f"{after:.3g} against {before:.3g} {unit}; {sizes}"
        yield Row(f"{name} per nonzero at ten times the size", after / before, detail, at_most=1.5)
    shared = measured("solve", 2, rung=21.5, final=False, solver={"ranks_per_group": 2})
    detail = f"{shared['peak'] / 1e6:.0f} against {large['peak'] / 1e6:.0f} MB"
    yield Row(
        "Memory per rank, 2 sharing rows against 1",
        shared["peak"] / large["peak"],
        detail,
        at_most=0.65,
    )
    detail = f"{shared['seconds']:.0f} s against {large['seconds']:.0f} s"
    yield Row("Speed, 2 sharing rows against 1", large["seconds"] / shared["seconds"], detail)


def table_one() -> Iterator[Row]:
    for level, terms, seconds, megabytes in TABLE_I:
        solver = {
            "level": level,
            "fit_terms": terms,
            "pade_order": TABLE_I_PADE_ORDER,
            "residual": 1e-4,
        }
        name = f"Table I, L = {level}, N = {terms}, seconds"
        try:
            found = measured("solve", rung=level, final=False, solver=solver)
        except subprocess.CalledProcessError:
            yield Row(name, float("nan"), "does not fit this machine")
            continue
        detail = (
            f"{found['unknowns']:,.0f} unknowns, {found['peak'] / 1e6:.0f} MB; the paper: "
            f"{seconds:,} s, {megabytes:,} MB"
        )
        yield Row(name, found["seconds"], "; ".join([detail, *found["failures"]]))


BENCHMARKS = {
    run.__name__: run for run in (example, qutip, truncation, methods, bandwidth, growth, table_one)
}
