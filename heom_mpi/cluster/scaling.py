"""Parallel efficiency from the stage times that every run stores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from heom_mpi.analysis.panels import panels
from heom_mpi.analysis.result import Result, total_seconds
from heom_mpi.impurity.costs import Workload
from heom_mpi.matrix.passes import ENTRIES_PER_ROW, Passes

PROJECTED_RANKS = 1024
SHARED_STAGES = ("assembly", "selection", "steady_state", "frequencies")


@dataclass(frozen=True, kw_only=True)
class StageTimes:
    """Seconds of one run.

    ``shared`` has the slowest rank's time in each stage that ranks share, and ``mean`` is the
    ranks' average in all of those. The generator of each solve had so many ``entries``.
    """

    ranks: int
    total: float
    shared: dict[str, float]
    mean: float
    communication: float
    work: Workload
    entries: tuple[float, ...]

    @classmethod
    def of(cls, result: Result) -> "StageTimes":
        seconds, hierarchy = result.details["timing"]["seconds"], result.details["hierarchy"]
        channels, separate = result.details["points"].values(), hierarchy["method"] == "ksp"
        tasks = sum(len(c["z"]) for c in channels) if separate else len(channels)
        shared = {stage: seconds[stage] for stage in SHARED_STAGES if stage in seconds}
        busy = np.sum(list(shared.values()), axis=0)
        # Symmetry usually halves a selection's rows.
        rows = result.history["unknowns"] / (2 if "threshold" in hierarchy else 1)
        return cls(
            ranks=len(busy),
            total=total_seconds(result),
            shared={stage: times[busy.argmax()] for stage, times in shared.items()},
            mean=busy.mean(),
            communication=sum(
                seconds[s][0] for s in ("broadcast", "scatter", "gather") if s in seconds
            ),
            work=Workload(tasks=tasks, separate=separate),
            entries=tuple(ENTRIES_PER_ROW * rows),
        )

    @property
    def parallel(self) -> float:
        return sum(self.shared.values())

    @property
    def serial(self) -> float:
        return max(0.0, self.total - self.parallel - self.communication)


@dataclass(frozen=True, kw_only=True)
class Speedup:
    study: str
    ranks: int
    seconds: float
    speedup: float
    efficiency: float
    serial_share: float
    imbalance: float


def speedups(study: str, runs: Sequence[StageTimes], base: StageTimes) -> list[Speedup]:
    """In a weak study the work grows with the ranks, so the speed-up is a scaled one."""
    rows = []
    for run in runs:
        ratio = run.ranks / base.ranks
        speedup = base.total / run.total * (ratio if study == "weak" else 1)
        rows.append(
            Speedup(
                study=study,
                ranks=run.ranks,
                seconds=run.total,
                speedup=speedup,
                efficiency=speedup / ratio,
                serial_share=run.serial / run.total,
                imbalance=run.parallel / run.mean - 1,
            )
        )
    return rows


def projected(largest: StageTimes) -> list[StageTimes]:
    """Amdahl's law with tree broadcasts. Each shared stage shrinks as the cost model says."""
    runs, measured = [], _modelled(largest, largest.ranks)
    for ranks in (2**n for n in range(largest.ranks.bit_length(), PROJECTED_RANKS.bit_length())):
        modelled = _modelled(largest, ranks)
        shared = {s: time * modelled[s] / measured[s] for s, time in largest.shared.items()}
        parallel = sum(shared.values())
        communication = largest.communication * np.log2(ranks) / max(1, np.log2(largest.ranks))
        runs.append(
            replace(
                largest,
                ranks=int(ranks),
                total=largest.serial + parallel + communication,
                shared=shared,
                mean=largest.mean / largest.parallel * parallel,
                communication=communication,
            )
        )
    return runs


def _modelled(times: StageTimes, ranks: int) -> dict[str, float]:
    """In proportion to each stage's time, over all solves, each in the groups that suit it."""
    sizes, each = [n for n in range(1, ranks + 1) if ranks % n == 0], []
    for entries in times.entries:
        size = min(sizes, key=partial(times.work.time, entries, ranks))
        passes, frequencies = Passes(entries), times.work.frequencies_time(entries, ranks, size)
        # A selection spends as long in its search, which is like products, as in its sweeps.
        selection = 2 * passes.product(ranks) + passes.fastest_sweep(ranks)
        each.append((passes.product(size), selection, passes.fastest_sweep(size), frequencies))
    return dict(zip(SHARED_STAGES, np.sum(each, axis=0), strict=True))


def speedup_table(rows: Sequence[Speedup]) -> str:
    heading = (
        f"{'study':<11}{'ranks':>6}{'seconds':>9}{'speed-up':>10}"
        f"{'efficiency':>12}{'serial':>8}{'imbalance':>11}"
    )
    lines = (
        f"{row.study:<11}{row.ranks:>6}{row.seconds:>9.2f}{row.speedup:>10.2f}"
        f"{row.efficiency:>12.0%}{row.serial_share:>8.0%}{row.imbalance:>11.0%}"
        for row in rows
    )
    return "\n".join([heading, *lines])


def scaling_figure(rows: Sequence[Speedup]) -> Figure:
    figure, axes = panels(2, 2)
    labels = ("speed-up", "efficiency", "serial share", "load imbalance")
    styles = {"strong": "C0o-", "weak": "C1s-", "projection": "C0:", "simulation": "C2^--"}
    for axis, name, label in zip(
        axes, ("speedup", "efficiency", "serial_share", "imbalance"), labels, strict=True
    ):
        for study, style in styles.items():
            if chosen := [row for row in rows if row.study == study]:
                legend = study if study in ("strong", "weak") else f"strong: {study}, not measured"
                axis.plot(
                    [r.ranks for r in chosen],
                    [getattr(r, name) for r in chosen],
                    style,
                    label=legend,
                )
        axis.set_xscale("log", base=2)
        axis.set(xlabel="ranks", ylabel=label)
        axis.set_ylim(bottom=0)
    axes[0].legend()
    return figure
