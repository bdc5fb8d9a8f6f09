"""Solve random problems at the default accuracy, and judge them by exact diagonalisation.

Run it again to resume. The exit code is 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from random_campaign import cells, problems
from random_campaign.trials import QUANTITIES, Folder, Trial, compared, described

TIME_LIMIT = 120.0
WITHIN_TWO, CONVERGING = 0.95, 0.97


def table(trials: list[Trial]) -> list[str]:
    lines = [
        "| Problems | Runs | Converged | Judged | Within 2 estimates | Worst | Median seconds |",
        "|---|---|---|---|---|---|---|",
    ]
    groups = {f"{b} baths": [t for t in trials if t.problem.family == b] for b in problems.BATHS}
    groups |= {"lattices": [t for t in trials if t.problem.is_lattice]}
    for family in (problems.SEVERAL_ORBITALS, problems.COLD, cells.FAMILY):
        groups[family] = [t for t in trials if t.problem.family == family]
    groups["all"] = trials
    for name, group in ((name, group) for name, group in groups.items() if group):
        off = np.array([trial.off for trial in group if trial.is_judged])
        counts = (len(group), sum(t.converged for t in group), len(off), np.sum(off <= 2))
        lines.append(
            f"| {name} | {' | '.join(map(str, counts))} | {off.max(initial=0):.1f} | "
            f"{np.median([trial.seconds for trial in group]):.1f} |"
        )
    return lines


def caution(trials: list[Trial]) -> str:
    """How much the estimates overstate, where the truth is good enough to tell."""
    ratios: dict[str, list[float]] = {name: [] for name in QUANTITIES}
    for trial in (trial for trial in trials if trial.is_judged):
        values, errors = compared(trial.result)
        for name, part in QUANTITIES.items():
            true = np.abs(values - trial.truth.values)[part].max()
            if true > max(trial.truth.errors[part].max(), 1e-7):
                ratios[name].append(errors[part].max() / true)
    medians = (f"{name} {np.median(found):.1f}" for name, found in ratios.items() if found)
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
        "--seed", type=int, default=6, help="default: 6; those below it have guided the code"
    )
    parser.add_argument("--impurities", type=int, default=200, help="default: 200")
    parser.add_argument("--lattices", type=int, default=30, help="default: 30")
    parser.add_argument("--several-orbitals", type=int, default=20, help="default: 20")
    parser.add_argument("--cold", type=int, default=20, help="default: 20")
    parser.add_argument("--cells", type=int, default=12, help="default: 12")
    parser.add_argument(
        "--data", type=Path, default=Path("campaign-data"), help="default: campaign-data"
    )
    parser.add_argument("-j", "--jobs", type=int, default=2, help="runs at a time (default: 2)")
    parser.add_argument("--truth-only", action="store_true", help="diagonalise, and solve nothing")
    arguments = parser.parse_args()
    chosen = [problems.impurity(arguments.seed, n) for n in range(arguments.impurities)]
    chosen += [problems.lattice(arguments.seed, n) for n in range(arguments.lattices)]
    shells = range(arguments.several_orbitals)
    chosen += [problems.several_orbitals(arguments.seed, n) for n in shells]
    chosen += [problems.cold_impurity(arguments.seed, n) for n in range(arguments.cold)]
    chosen += [cells.cell(arguments.seed, n) for n in range(arguments.cells)]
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
