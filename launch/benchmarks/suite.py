"""The benchmarks. Each yields the rows of a table."""

from collections.abc import Iterator
from typing import Any

from benchmarks.against_cthyb import cthyb
from benchmarks.chi_q import chi_q
from benchmarks.interfaces import interfaces
from benchmarks.measurement import Measurement, measured
from benchmarks.mixing import mixing
from benchmarks.on_ranks import examples, memory, ranks, simulation
from benchmarks.sweeps import didv, resistivity
from benchmarks.whole_runs import cold, example, last_solves, neighbours, release

QMC_DOUBLE_OCCUPANCY = 0.07636
# Level, Lorentzians, seconds and megabytes in Table I of Hou et al.
TABLE_I = (
    (1, 9, 2, 0.2),
    (2, 9, 34, 9),
    (3, 9, 959, 175),
    (4, 9, 48934, 2361),
    (5, 9, 302174, 21378),
    (4, 14, 99356, 5584),
)
TABLE_I_PADE_ORDER = 4
SELECTED_RUNGS = [7.3, 8.0, 8.7, 9.4, 10.1, 10.8, 11.5, 12.2]
MOST_UNKNOWNS = 4_000_000  # by weight; they take about 13 GB


def qutip(sample: int = 8) -> Iterator[Measurement]:
    from benchmarks.against_qutip import compare

    found = compare(sample)
    detail = (
        f"{found['ours']:.2f} s against {found['theirs']:.0f} s ({found['solver']}, "
        f"from {sample} of 128 "
        f"frequencies; {found['building']:.0f} s to build); G differs by {found['difference']:.0e}"
    )
    yield Measurement("Against QuTiP", found["theirs"] / found["ours"], detail)


def driven() -> Iterator[Measurement]:
    from benchmarks.driven_qutip import compare

    yield from compare()


def truncation() -> Iterator[Measurement]:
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
    yield Measurement("By weight against by level", level["seconds"] / weight["seconds"], detail)


def selection() -> Iterator[Measurement]:
    """By weight, the first rung within the error counts; by effect, all later ones must be too."""
    for orbitals, caps, error in ((1, range(14, 30), 2e-3), (3, range(16, 22), 4e-3)):
        ladders = {"weight": ([cap / 2 for cap in caps], error), "effect": (SELECTED_RUNGS, 0)}
        weight, effect = (
            measured("errors", 2, orbitals=orbitals, rungs=rungs, enough=enough, solver=solver)
            for way, (rungs, enough) in ladders.items()
            for solver in [{"truncation": way, "accuracy": 2e-3, "max_unknowns": MOST_UNKNOWNS}]
        )
        misses = [n for n, (_, distance) in enumerate(effect) if distance > error]
        pair = weight[-1], effect[min(max(misses, default=-1) + 1, len(effect) - 1)]
        detail = " against ".join(f"{size:,.0f} (off by {distance:.1e})" for size, distance in pair)
        name = f"Unknowns by weight against by effect, {orbitals} orbital{'s' * (orbitals > 1)}"
        yield Measurement(name, pair[0][0] / pair[1][0], detail)


def methods() -> Iterator[Measurement]:
    """All to the same true residual."""

    def stage(count: int = 1, final: bool = True, **solver: Any) -> float:
        return measured("solve", count, rung=11, final=final, solver={"residual": 1e-6, **solver})[
            "frequencies"
        ]

    fresh, warm = stage(method="ksp", warm_start=False), stage(method="ksp")
    for name, final in (("", False), (", with every true residual", True)):
        shifted = stage(final=final, method="shifted")
        detail = f"{shifted:.2f} s against {fresh:.1f} s"
        yield Measurement(
            f"shifted against cold ksp{name}",
            fresh / shifted,
            detail,
        )
    yield Measurement("Warm against cold ksp", fresh / warm, f"{warm:.1f} s against {fresh:.1f} s")
    for name, alone in (("cold", fresh), ("warm", warm)):
        shared = stage(2, method="ksp", warm_start=name == "warm")
        yield Measurement(
            f"ksp, {name}, 2 ranks against 1",
            alone / shared,
            f"{shared:.1f} s against {alone:.1f} s",
        )


def curves() -> Iterator[Measurement]:
    """Yields the time of a loop's curve by projection over that by Lanczos."""
    for temperature, rung in ((0.05, 15), (0.01, 13), (0.003, 12)):
        for count in (1, 2):
            found = measured("curves", count, rung=rung, temperature=temperature)
            detail = f"{found['shifted']:.2f} s against {found['projection']:.2f} s"
            name = f"shifted against projection, T = {temperature}, {count} rank{'s' * (count > 1)}"
            yield Measurement(name, found["projection"] / found["shifted"], detail)


def product() -> Iterator[Measurement]:
    for kind, mu, caps in (("real", 2.0, (11, 20)), ("complex", 1.5, (11, 21))):
        for cap in caps:
            found = measured("products", rung=cap, mu=mu)
            each = {way: 1e9 * found[way] / found["entries"] for way in ("ours", "scipy")}
            name = f"Against SciPy, {kind}, {found['entries'] / 1e6:.2g} million entries"
            detail = f"{each['ours']:.2f} against {each['scipy']:.2f} ns per entry"
            yield Measurement(name, found["scipy"] / found["ours"], detail)


def steady() -> Iterator[Measurement]:
    for way, rung in (("weight", 12), ("effect", 10)):
        found = measured("steady_iterations", rung=rung, solver={"truncation": way})
        for name, (tight, loose) in found.items():
            yield Measurement(
                f"By {way}, {name}: iterations", tight, f"{loose} to a residual of 1e-4"
            )


def growth() -> Iterator[Measurement]:
    small, large = (measured("solve", rung=cap, final=False) for cap in (15.6, 21.5))
    sizes = f"{large['unknowns']:,.0f} against {small['unknowns']:,.0f} unknowns"
    for name, key, unit, factor in (
        ("Time", "seconds", "µs", 1e6),
        ("Memory", "grown", "bytes", 1),
    ):
        before, after = (factor * run[key] / run["entries"] for run in (small, large))
        detail = f"{after:.3g} against {before:.3g} {unit}; {sizes}"
        yield Measurement(f"{name} per nonzero at ten times the size", after / before, detail)
    shared, eight = (
        measured("solve", n, rung=21.5, final=False, solver={"ranks_per_group": n}) for n in (2, 8)
    )
    for count, run in ((2, shared), (8, eight)):
        detail = f"{run['grown'] / 1e6:.0f} against {large['grown'] / 1e6:.0f} MB"
        name = f"Memory per rank, {count} sharing rows against 1"
        yield Measurement(name, run["grown"] / large["grown"], detail)
    detail = f"{shared['seconds']:.0f} s against {large['seconds']:.0f} s"
    yield Measurement(
        "Speed, 2 sharing rows against 1", large["seconds"] / shared["seconds"], detail
    )


def table_one() -> Iterator[Measurement]:
    for level, terms, seconds, megabytes in TABLE_I:
        solver = {
            "level": level,
            "fit_terms": terms,
            "pade_order": TABLE_I_PADE_ORDER,
            "residual": 1e-4,
        }
        found = measured("solve", rung=level, final=False, solver=solver)
        detail = (
            f"{found['unknowns']:,.0f} unknowns, {found['peak'] / 1e6:.0f} MB; the paper: "
            f"{seconds:,} s, {megabytes:,} MB"
        )
        yield Measurement(
            f"L = {level}, N = {terms}, seconds",
            found["seconds"],
            "; ".join([detail, *found["failures"]]),
        )


WHOLE_RUNS = (example, cold, ranks, examples, simulation, last_solves, memory, release, neighbours)
PARTS = (truncation, selection, methods, curves, product, steady, growth, qutip, cthyb, table_one)
FEATURES = (interfaces, mixing, chi_q, didv, resistivity, driven)
BENCHMARKS = {run.__name__: run for run in (*WHOLE_RUNS, *FEATURES, *PARTS)}
