"""Benchmarks of whole runs on several numbers of ranks, real and simulated."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.measurement import Measurement, measured
from benchmarks.whole_runs import EXAMPLES, HEAVIEST, RANK_CASES, RELEASE, compared, missed, run
from heom_mpi.app.batch.scaling import StageTimes, projected
from heom_mpi.results.result import total_seconds

SIMULATED_RANKS = (2, 4, 16)


def ranks(configs: Sequence[Path] = ()) -> Iterator[Measurement]:
    """Yields the gain of two ranks, beside that of two runs which share nothing but the machine."""
    for name, keys in ({path.stem: (path,) for path in configs} or RANK_CASES).items():
        one, two, pair = run(*keys, ranks=1), run(*keys, ranks=2), run(*keys, ranks=1, copies=2)
        independent = 2 * one.seconds / pair.seconds
        remark = (
            f"; {one.seconds / two.seconds / independent:.0%} of the {independent:.2f} of two "
            f"independent runs; a rank waits for {two.waiting:.0%}"
        )
        yield compared(f"{name}, 2 ranks against 1", two, one, remark)


def examples() -> Iterator[Measurement]:
    """Yields the gain of two ranks for each example."""
    for name in EXAMPLES:
        yield compared(f"`{name}`, 2 ranks against 1", run(name, ranks=2), run(name, ranks=1))


def simulation(
    configs: Sequence[Path] = (), counts: Sequence[int] = SIMULATED_RANKS
) -> Iterator[Measurement]:
    """Yields speed-ups without start-up, on two real ranks and on so many simulated ones.

    The caller's configs are also compared with the last release on one rank.
    """
    cases = {path.stem: (path,) for path in configs} or {HEAVIEST: RANK_CASES[HEAVIEST]}
    for name, keys in cases.items():
        one, two = run(*keys, ranks=1), run(*keys, ranks=2)
        alone = StageTimes.of(one.result)
        expected = {each.ranks: each.total for each in projected(StageTimes.of(two.result))}
        for count, is_simulated in [(2, False), *((count, True) for count in counts)]:
            shared = run(*keys, ranks=count, simulated=True) if is_simulated else two
            times = StageTimes.of(shared.result)
            remarks = [f"{times.total:.1f} s against {alone.total:.1f} s{missed(one, shared)}"]
            if configs:
                released = total_seconds(run(*keys, ranks=1, released=True).result)
                remarks.append(f"{released / times.total:.1f} times as fast as {RELEASE} on 1")
            if count in expected:
                remarks.append(f"projected: {alone.total / expected[count]:.1f}")
            stages = f" ({times.serial_text()})" if count == max(counts) else ""
            remarks.append(f"serial: {times.serial_share:.0%}{stages}")
            way = "simulated" if is_simulated else "measured"
            yield Measurement(
                f"{name}, {count} ranks, {way}", alone.total / times.total, "; ".join(remarks)
            )


def memory(rung: float = 12.2) -> Iterator[Measurement]:
    """Yields the ranks' mean peak over its forecast. Lanczos also fills memory that is spare."""
    for count, group in ((1, 1), (4, 1), (4, 4)):
        for method in ("shifted", "projection"):
            solver = {"ranks_per_group": group, "method": method}
            found = measured("memory", count, rung=rung, solver=solver)
            peaks, forecast = found["peaks"], found["forecast"]
            detail = (
                f"{', '.join(f'{peak / 1e6:.0f}' for peak in peaks)} MB against "
                f"{forecast / 1e6:.0f} MB; {found['orbits']:,} orbits"
            )
            name = f"Peak over forecast, {method}, {count} rank(s) in groups of {group}"
            yield Measurement(name, sum(peaks) / count / forecast, detail)
