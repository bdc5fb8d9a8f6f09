"""Parallel efficiency from the stage times that every run stores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from heom_mpi.results.panels import panels
from heom_mpi.results.result import Result, total_seconds

PROJECTED_RANKS = 1024  # where the projection ends
MESSAGES = ("broadcast", "scatter", "gather")  # the stages that are communication
# Older results do not say which seconds were serial. All count as serial but those of these stages.
PARALLEL_STAGES = ("assembly", "selection", "steady_state", "frequencies", "waiting", *MESSAGES)


@dataclass(frozen=True, kw_only=True)
class StageTimes:
    """The seconds of one run.

    Of the ``total``, rank 0 spent ``serial`` outside all tasks, by stage, and ``communication`` in
    messages. ``longest_tasks`` sums each wave's longest task, and is None for an older result.
    The ``imbalance`` is the busiest rank's time in tasks over the ranks' mean, less one.
    """

    ranks: int
    total: float
    serial: dict[str, float]
    communication: float
    longest_tasks: float | None
    imbalance: float

    @classmethod
    def of(cls, result: Result) -> "StageTimes":
        """Returns the times in a result's ``/timing``."""
        timing = result.details["timing"]
        seconds = timing["seconds"]  # by stage, with one entry for each rank
        longest = timing.get("longest_tasks")
        serial = timing.get("serial") or {
            stage: times[0] for stage, times in seconds.items() if stage not in PARALLEL_STAGES
        }
        working = [times for stage, times in seconds.items() if stage not in ("waiting", *MESSAGES)]
        in_tasks = np.sum(working, axis=0)
        in_tasks[0] -= sum(serial.values())
        return cls(
            ranks=len(in_tasks),
            total=total_seconds(result),
            serial={stage: float(time) for stage, time in serial.items()},
            communication=float(sum(seconds[stage][0] for stage in MESSAGES if stage in seconds)),
            longest_tasks=None if longest is None else float(sum(longest.values())),
            imbalance=float(in_tasks.max() / in_tasks.mean() - 1),
        )

    @property
    def serial_share(self) -> float:
        """Returns the share of the run in which only rank 0 has work."""
        return sum(self.serial.values()) / self.total

    def serial_text(self) -> str:
        """Returns each stage's serial share in words, largest first, down to a thousandth."""
        shares = sorted((time / self.total, stage) for stage, time in self.serial.items())
        return ", ".join(
            f"{stage.replace('_', ' ')} {share:.1%}"
            for share, stage in reversed(shares)
            if share >= 1e-3
        )


@dataclass(frozen=True, kw_only=True)
class Speedup:
    """A row of a scaling study's table, and an entry of ``scaling.json``.

    ``study`` is strong, weak, projection or simulation. The ``speedup`` is over the run on the
    fewest ranks, and ``efficiency`` is the speed-up divided by the ratio of the ranks.
    ``StageTimes`` defines the serial share and the imbalance.
    """

    study: str
    ranks: int
    seconds: float
    speedup: float
    efficiency: float
    serial_share: float
    imbalance: float
    serial_shares: dict[str, float]  # by stage


def speedups(study: str, runs: Sequence[StageTimes], base: StageTimes) -> list[Speedup]:
    """Returns a row for each run. A weak study's work grows, so its speed-up is a scaled one."""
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
                serial_share=run.serial_share,
                imbalance=run.imbalance,
                serial_shares={stage: time / run.total for stage, time in run.serial.items()},
            )
        )
    return rows


def projected(largest: StageTimes) -> list[StageTimes]:
    """Returns the times of the same tasks on more ranks, in powers of two.

    On N ranks for P, the waves take L + (T - L) P / N, where T is their measured time and L that of
    their longest tasks. The serial time and the imbalance stay, and messages grow like log N.
    """
    serial = sum(largest.serial.values())
    waves = largest.total - serial - largest.communication
    longest = min(largest.longest_tasks or 0.0, waves)
    runs = []
    for power in range(largest.ranks.bit_length(), PROJECTED_RANKS.bit_length()):
        ranks = 2**power
        divided = (waves - longest) * largest.ranks / ranks
        communication = largest.communication * power / max(1, np.log2(largest.ranks))
        total = serial + longest + divided + communication
        runs.append(replace(largest, ranks=ranks, total=total, communication=communication))
    return runs


def speedup_table(rows: Sequence[Speedup]) -> str:
    """Returns the rows as a table of text."""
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
    """Returns a figure with a panel for each of the table's figures of merit."""
    figure, axes = panels(2, 2)
    labels = {
        "speedup": "speed-up",
        "efficiency": "efficiency",
        "serial_share": "serial share",
        "imbalance": "load imbalance",
    }
    styles = {"strong": "C0o-", "weak": "C1s-", "projection": "C0:", "simulation": "C2^--"}
    for axis, (name, label) in zip(axes, labels.items(), strict=True):
        for study, style in styles.items():
            chosen = [row for row in rows if row.study == study]
            if chosen:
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
