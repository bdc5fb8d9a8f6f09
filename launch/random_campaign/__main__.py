"""Solve random problems, nearly all at the default accuracy, and judge them by exact results.

Run it again to resume. The exit code is 1 if a target is missed.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from random_campaign import cells, dots, driven, extremes, leads, mixed_baths, problems
from random_campaign.trials import (
    FURTHER_QUANTITIES,
    QUANTITIES,
    Folder,
    Trial,
    compared,
    described,
    resolutions,
)
from random_campaign.truth import FURTHER

TIME_LIMIT = 120.0
WITHIN_TWO, CONVERGING = 0.95, 0.97
# Each family's option, the function that makes a problem of a seed and a number, and their count.
FAMILIES: dict[str, tuple[Callable[[int, int], problems.RandomProblem], int]] = {
    "impurities": (problems.impurity, 200),
    "lattices": (problems.lattice, 30),
    "several-orbitals": (problems.several_orbitals, 20),
    "mixed-baths": (mixed_baths.mixed_bath, 8),
    "cold": (problems.cold_impurity, 20),
    "cells": (cells.cell, 12),
    "huge": (extremes.huge_energies, 10),
    "many-leads": (leads.many_leads, 10),
    "wide-leads": (leads.wide_leads, 10),
    "dots": (dots.dot, 24),
    "driven": (driven.driven_dot, 20),
    "gaps": (extremes.gap, 10),
    "susceptibilities": (extremes.susceptibility, 10),
    "lattice-susceptibilities": (extremes.lattice_susceptibility, 8),
}


def table(trials: list[Trial]) -> list[str]:
    lines = [
        "| Problems | Runs | Converged | Judged | Within 2 estimates | Worst | Median seconds |",
        "|---|---|---|---|---|---|---|",
    ]
    rows = {bath: f"{bath} baths" for bath in problems.BATHS}
    rows |= dict.fromkeys(problems.LATTICES, "lattices")
    groups = defaultdict(list)
    for trial in trials:
        groups[rows.get(trial.problem.family, trial.problem.family)].append(trial)
    groups["all"] = trials
    for name, group in groups.items():
        off = np.array([trial.off for trial in group if trial.is_judged])
        counts = (len(group), sum(t.converged for t in group), len(off), np.sum(off <= 2))
        lines.append(
            f"| {name} | {' | '.join(map(str, counts))} | {off.max(initial=0):.1f} | "
            f"{np.median([trial.seconds for trial in group]):.1f} |"
        )
    return lines


def caution(trials: list[Trial]) -> str:
    """How much the estimates overstate, where the truth is good enough to tell."""
    ratios: dict[str, list[float]] = defaultdict(list)
    for trial in (trial for trial in trials if trial.is_judged):
        truth = trial.truth
        values, errors = compared(trial.result, truth.further)
        further = {FURTHER_QUANTITIES[truth.further]: FURTHER} if truth.further else {}
        for name, part in (QUANTITIES | further).items():
            true = np.nan_to_num(np.abs(values - truth.values))[part].max()
            if true > np.maximum(truth.errors, resolutions(truth))[part].max():
                ratios[name].append(np.nanmax(errors[part]) / true)
    medians = (f"{name} {np.median(found):.1f}" for name, found in ratios.items())
    return f"Median estimate / true error: {', '.join(medians)}"


def missed_targets(trials: list[Trial]) -> list[str]:
    converged = [trial for trial in trials if trial.converged]
    judged = [trial for trial in converged if trial.is_judged]
    targets = {
        "no converged result is off by more than 3 estimates": all(t.off <= 3 for t in judged),
        f"{WITHIN_TWO:.0%} are within 2": sum(t.off <= 2 for t in judged)
        >= WITHIN_TWO * len(judged),
        f"{CONVERGING:.0%} converge in time": len(converged) >= CONVERGING * len(trials),
    }
    return [target for target, met in targets.items() if not met]


def main() -> int:
    parser = argparse.ArgumentParser(prog="launch/campaign", description=__doc__)
    parser.add_argument(
        "--seed", type=int, default=10, help="default: 10; those below it have guided the code"
    )
    for option, (_, count) in FAMILIES.items():
        parser.add_argument(
            f"--{option}", dest=option, type=int, default=count, help=f"default: {count}"
        )
    parser.add_argument("--only", nargs="+", choices=FAMILIES, help="leave out all other families")
    parser.add_argument(
        "--data", type=Path, default=Path("campaign-data"), help="default: campaign-data"
    )
    parser.add_argument("-j", "--jobs", type=int, default=2, help="runs at a time (default: 2)")
    parser.add_argument("--truth-only", action="store_true", help="diagonalise, and solve nothing")
    arguments = parser.parse_args()
    chosen = [
        FAMILIES[option][0](arguments.seed, number)
        for option in arguments.only or FAMILIES
        for number in range(vars(arguments)[option])
    ]
    arguments.data.mkdir(parents=True, exist_ok=True)
    folder = Folder(arguments.data.resolve())
    folder.complete(chosen, arguments.jobs, None if arguments.truth_only else TIME_LIMIT)
    if arguments.truth_only:
        return 0
    trials = [folder.trial(problem) for problem in chosen]
    doubtful = (described(t) for t in trials if not t.converged or t.off > 2)
    missed = missed_targets(trials)
    report = "\n".join([*table(trials), "", caution(trials)])
    (folder.path / "campaign.md").write_text(report, "utf-8")
    print("", report, *doubtful, sep="\n")
    print(*(f"MISSED: {target}" for target in missed), sep="\n")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
