"""Benchmarks of whole runs on several numbers of ranks, real and simulated."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measurement import Measurement, measured
from benchmarks.whole_runs import CASES, EXAMPLES, HEAVIEST, RANK_CASES, compared, run
from heom_mpi.analysis.result import total_seconds
from heom_mpi.cluster.scaling import StageTimes, projected
from heom_mpi.cluster.scaling_study import CROWDED

SIMULATED = tuple(CROWDED.items())


def ranks() -> Iterator[Measurement]:
    for name, keys in RANK_CASES.items():
        one, two = run(*keys, ranks=1), run(*keys, ranks=2)
        waiting = f"; a rank waits for {two.waiting:.0%}"
        yield compared(f"{name}, 2 ranks against 1", two, one, waiting)


def examples() -> Iterator[Measurement]:
    for name in EXAMPLES:
        yield compared(f"`{name}`, 2 ranks against 1", run(name, ranks=2), run(name, ranks=1))


def alike() -> Iterator[Measurement]:
    """The largest difference in G(i w_n) from the run on one rank."""
    for name in ("Two Kanamori orbitals", "Cold doped metal"):
        results = [run(*CASES[name], ranks=count).result for count in (1, 2, 3, 8)]
        figures = {
            "steps": [len(r.history["unknowns"]) for r in results],
            "unknowns": [r.details["hierarchy"]["unknowns"] for r in results],
            "Krylov iterations": [r.details["timing"]["krylov_iterations"][0] for r in results],
        }
        detail = "; ".join(
            f"{' or '.join(f'{value:,}' for value in dict.fromkeys(values))} {what}"
            for what, values in figures.items()
        )
        difference = np.abs([r.matsubara.G - results[0].matsubara.G for r in results]).max()
        yield Measurement(f"{name}, 1, 2, 3 and 8 ranks", difference, detail)


def simulation() -> Iterator[Measurement]:
    """Speed-ups without start-up, beside what ``heom-mpi scaling`` projects from the real runs."""
    name, keys, real, simulated = HEAVIEST, RANK_CASES[HEAVIEST], (2,), (2, 4, 16)
    alone, *others = runs = [StageTimes.of(run(*keys, ranks=n).result) for n in (1, *real)]
    expected = {each.ranks: alone.total / each.total for each in projected(runs[-1])}
    for times in others:
        detail = f"{times.total:.0f} s against {alone.total:.0f} s"
        yield Measurement(
            f"{name}, {times.ranks} ranks, measured", alone.total / times.total, detail
        )
    for count in simulated:
        seconds = total_seconds(run(*keys, ranks=count, variables=SIMULATED).result)
        detail = f"{seconds:.0f} s against {alone.total:.0f} s"
        detail += f"; efficiency {alone.total / seconds / count:.0%}"
        if count in expected:
            detail += f"; projected: {expected[count]:.1f}, and {expected[64]:.1f} on 64 ranks"
        yield Measurement(f"{name}, {count} ranks, simulated", alone.total / seconds, detail)


def memory(rung: float = 17.0) -> Iterator[Measurement]:
    alone, *others = (measured("selection_memory", count, rung=rung) for count in (1, 2, 8))
    for count, shared in zip((2, 8), others, strict=True):
        detail = f"{shared['grown'] / 1e6:.0f} against {alone['grown'] / 1e6:.0f} MB"
        name = f"A selection's memory per rank, {count} ranks against 1"
        yield Measurement(
            name, shared["grown"] / alone["grown"], f"{detail}; {alone['orbits']:,} orbits"
        )
