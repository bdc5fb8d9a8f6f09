"""Parallel efficiency from the stage times that every run stores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from heom_mpi.analysis.panels import panels
from heom_mpi.analysis.result import Result, total_seconds
from heom_mpi.impurity.costs import ENTRIES_PER_ROW, Workload
from heom_mpi.impurity.problem import Settings

PROJECTED_RANKS = 1024


@dataclass(frozen=True, kw_only=True)
class StageTimes:
    """Seconds of one run.

    ``parallel`` is the slowest rank's time in the stages that ranks share, ``mean`` the average.
    """

    ranks: int
    total: float
    parallel: float
    mean: float
    communication: float
    useful_ranks: int
    runs: tuple[int, float] | None  # the Lanczos runs of a solve and their entries, if it has any

    @classmethod
    def of(cls, result: Result) -> "StageTimes":
        seconds, hierarchy = result.details["timing"]["seconds"], result.details["hierarchy"]
        channels = result.details["points"].values()
        work = sum(len(c["z"]) for c in channels) if hierarchy["method"] == "ksp" else len(channels)
        moving = sum(seconds[s][0] for s in ("broadcast", "scatter", "gather") if s in seconds)
        shared = ["selection", "frequencies"] + ["assembly", "steady_state"] * (
            hierarchy["ranks_per_group"] > 1
        )
        parallel = np.sum([seconds[stage] for stage in shared if stage in seconds], axis=0)
        return cls(
            ranks=len(seconds["frequencies"]),
            total=total_seconds(result),
            parallel=parallel.max(),
            mean=parallel.mean(),
            communication=moving,
            useful_ranks=work * hierarchy["ranks_per_group"],
            runs=None
            if hierarchy["method"] == "ksp"
            else (work, ENTRIES_PER_ROW * hierarchy["unknowns"]),
        )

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
    """Amdahl's law with tree broadcasts. Separate points stay whole, and runs are shared."""
    runs = []
    for ranks in (2**n for n in range(largest.ranks.bit_length(), PROJECTED_RANKS.bit_length())):
        parallel = largest.parallel * _turns(largest, ranks) / _turns(largest, largest.ranks)
        communication = largest.communication * np.log2(ranks) / max(1, np.log2(largest.ranks))
        busy = 1 if largest.runs else min(1, largest.useful_ranks / ranks)
        runs.append(
            replace(
                largest,
                ranks=int(ranks),
                total=largest.serial + parallel + communication,
                parallel=parallel,
                mean=largest.mean / largest.parallel * parallel * busy,
                communication=communication,
            )
        )
    return runs


def _turns(times: StageTimes, ranks: int) -> float:
    """In proportion to the parallel part's time."""
    if times.runs is None:
        return float(np.ceil(times.useful_ranks / ranks))
    work, sizes = Workload.of_solve(times.runs[0], Settings()), range(1, ranks + 1)
    return min(work.time(times.runs[1], ranks, n) for n in sizes if ranks % n == 0)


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
