"""Solve each problem in a process of its own, and compare it with the truth."""

import json
import multiprocessing
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import numpy as np

import heom_mpi
from random_campaign import dots, driven, mixed_baths
from random_campaign.problems import OF_LATTICE, Array, RandomProblem
from random_campaign.truth import AVERAGES, FREQUENCIES, FURTHER, GREEN, Truth, truth_of

RESOLUTION = 1e-7  # of the exact diagonalisation's own sums
QUANTITIES = {"occupations": slice(0, 2), "⟨n↑n↓⟩": slice(2, 3), "G(iωₙ)": GREEN}
FURTHER_QUANTITIES = {
    "currents": "currents",
    "susceptibilities": "χ(0)",
    "flows": "a dot's flows",
    "orbitals": "all of G",
    "lattice": "χ(q)",
    "dynamics": "transients",
}
# A truth must be this good, relatively, to judge these further quantities. Others need 1e-3.
JUDGED_ACCURACY = {"orbitals": mixed_baths.ACCURACY, "lattice": 5e-3, "flows": 5e-3}


def compared(result: heom_mpi.Result, further: str = "") -> tuple[Array, Array]:
    """Returns the first orbital's values and estimated errors, in the order of ``Truth.values``."""
    if further == "dynamics":
        unknown = np.full(FURTHER.start, np.nan)
        values, errors = (driven.flattened(result.dynamics, end) for end in ("", "_error"))
        return np.append(unknown, values), np.append(unknown, errors)
    values, errors = (
        np.concatenate(
            [
                table["occupations"][:, 0],
                table["double_occupancy"][:1],
                G[:, :FREQUENCIES, 0, 0].ravel(),
            ]
        )
        for table, G in (
            (result.observables, result.matsubara.G),
            (result.error, result.error["G"]),
        )
    )
    if further == "currents":
        values = np.append(values, result.observables["current"])
        errors = np.append(errors, result.error["current"])
    if further == "flows":
        values = np.append(values, dots.listed(result.observables))
        errors = np.append(errors, dots.listed(result.error))
    if further == "susceptibilities":
        for parts in (result.response["spin"], result.response["charge"]):
            values = np.append(values, parts["static"])
            errors = np.append(errors, np.interp(0.0, parts["omega"], parts["chi_error"]))
    if further == "lattice":
        values = np.append(values, [result.observables[name] for name in OF_LATTICE])
        errors = np.append(errors, [result.error[name] for name in OF_LATTICE])
    if further == "orbitals":
        values = np.append(values, result.matsubara.G[0, :FREQUENCIES])
        errors = np.append(errors, result.error["G"][0, :FREQUENCIES])
    return values, errors


def solve_mixture(problem: mixed_baths.RandomMixture, **keys: Any) -> heom_mpi.Result:
    """Returns the result in a bath that may be complex, with the ``keys`` of ``solve_impurity``."""
    model = dict(problem.model)
    temperature = model.pop("temperature")
    bath = heom_mpi.Bath.tabulated(mixed_baths.OMEGA, problem.gamma)
    keys = {"accuracy": mixed_baths.ACCURACY} | keys
    return heom_mpi.solve_impurity(heom_mpi.hubbard(**model), bath, temperature, **keys)


def resolutions(truth: Truth) -> Array:
    """Returns the least difference that each value can show. Currents come from no such sums."""
    least = np.full(len(truth.values), RESOLUTION)
    if truth.further == "currents":
        least[FURTHER] *= np.abs(truth.values[FURTHER]).max()
    if truth.further == "flows":
        least[FURTHER] *= np.nan_to_num(np.abs(truth.values[FURTHER]))
    return least


def estimates_off(result: heom_mpi.Result, truth: Truth) -> Array:
    """By how many of its own estimates each value is further off than the truth's error."""
    values, errors = compared(result, truth.further)
    beyond = np.abs(values - truth.values) - truth.bounds - resolutions(truth)
    is_compared = ~np.isnan(truth.values)
    if truth.further == "flows":  # a run gives only those that it was asked for
        is_compared[FURTHER] &= ~np.isnan(values[FURTHER])
    return np.where(is_compared, np.maximum(beyond, 0) / np.maximum(errors, 1e-300), 0)


@dataclass(frozen=True, eq=False)
class Trial:
    """``result`` is None if the run was stopped at the time limit, or failed."""

    problem: RandomProblem
    truth: Truth
    result: heom_mpi.Result | None
    seconds: float

    @property
    def converged(self) -> bool:
        return self.result is not None and self.result.converged

    @property
    def is_judged(self) -> bool:
        """Whether the truth is known well enough to show an error of the accuracy asked for."""
        if self.result is None or not self.converged:
            return False
        errors, scale = self.truth.errors, self.result.details["energy_scale"]
        unit = np.abs(self.truth.values[FURTHER]).max(initial=0)
        unit = max(unit, scale if self.truth.further == "currents" else 1 / scale)
        further = errors[FURTHER].max(initial=0) / unit
        if self.truth.further == "flows":  # they are refined to 5%, each of its own size
            sizes = np.maximum(np.abs(self.truth.values[FURTHER]), 1e-300)
            further = np.nanmedian(errors[FURTHER] / sizes) / 10
        accuracy = JUDGED_ACCURACY.get(self.truth.further, 1e-3)
        return bool(max(errors[AVERAGES].max(), scale * errors[GREEN].max(), further) <= accuracy)

    @property
    def off(self) -> float:
        assert self.result is not None
        return float(estimates_off(self.result, self.truth).max())


@dataclass(frozen=True)
class Folder:
    """Keeps truths and results, so that a campaign goes on where it stopped."""

    path: Path

    def file(self, problem: RandomProblem, ending: str) -> Path:
        return self.path / f"{problem.name}.{ending}"

    def diagonalise(self, problem: RandomProblem) -> None:
        np.savez(self.file(problem, "truth.npz"), **vars(truth_of(problem)))

    def solve(self, problem: RandomProblem) -> None:
        warnings.filterwarnings("ignore", "not converged")
        with self.file(problem, "log").open("w", buffering=1) as log:

            def write(row: object) -> None:
                print(json.dumps(row), file=log)

            config = problem.config(self.path)
            write(config)
            if isinstance(problem, mixed_baths.RandomMixture):
                result = solve_mixture(problem, progress=write)
            else:
                result = heom_mpi.run(config, progress=write)
        heom_mpi.save(result, self.file(problem, "h5"), overwrite=True)

    def complete(self, problems: Sequence[RandomProblem], jobs: int, limit: float | None) -> None:
        """Find the missing truths, and with a time ``limit`` the missing results too."""
        missing = [p for p in problems if not self.file(p, "truth.npz").exists()]
        _in_processes(self.diagonalise, missing, jobs, np.inf, lambda *_: None)

        def finished(problem: RandomProblem, seconds: float) -> None:
            self.file(problem, "seconds").write_text(f"{seconds:.2f}\n")
            print(described(self.trial(problem)), flush=True)

        if limit is not None:
            missing = [p for p in problems if not self.file(p, "seconds").exists()]
            _in_processes(self.solve, missing, jobs, limit, finished)

    def trial(self, problem: RandomProblem) -> Trial:
        path = self.file(problem, "h5")
        with np.load(self.file(problem, "truth.npz")) as stored:
            truth = Truth(stored["values"], stored["errors"], stored["mu"], problem.further)
        return Trial(
            problem=problem,
            truth=truth,
            result=heom_mpi.load(path) if path.exists() else None,
            seconds=float(self.file(problem, "seconds").read_text()),
        )


def described(trial: Trial) -> str:
    if trial.result is None:
        verdict = "no result"
    elif trial.converged:
        verdict = f"off by {trial.off:.1f} estimates" + ", truth uncertain" * (not trial.is_judged)
    else:
        verdict = f"not converged: {'; '.join(trial.result.problems)}"
    return f"{trial.problem.name} ({trial.problem.family}), {trial.seconds:.0f} s: {verdict}"


def _in_processes(
    work: Callable[[RandomProblem], None],
    problems: Sequence[RandomProblem],
    jobs: int,
    limit: float,
    finished: Callable[[RandomProblem, float], None],
) -> None:
    """A process for each problem, since only that can be stopped at any moment."""
    waiting, running = list(problems), {}
    while waiting or running:
        while waiting and len(running) < jobs:
            problem = waiting.pop(0)
            process = multiprocessing.get_context("fork").Process(target=work, args=(problem,))
            process.start()
            running[process] = problem, time.monotonic()
        wait([process.sentinel for process in running], timeout=0.5)
        for process, (problem, started) in list(running.items()):
            if time.monotonic() - started > limit:
                process.kill()
            if not process.is_alive():
                del running[process]
                finished(problem, time.monotonic() - started)
