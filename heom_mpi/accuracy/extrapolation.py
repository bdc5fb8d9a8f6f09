"""Linear combinations of solutions and of their errors, by which sharp levels are extrapolated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heom_mpi._types import Array, Matrices, Points
from heom_mpi.accuracy.approximation import Approximation
from heom_mpi.accuracy.single import green_by_dyson
from heom_mpi.accuracy.snapshots import Snapshot
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.heom.solve.solution import TAILS, Solution
from heom_mpi.physics.bath.pade import PadeFermi


@dataclass(frozen=True, eq=False, kw_only=True)
class SumOfSolutions(Solution):
    """A linear combination of solutions, whose ``terms`` are each a factor and a solution."""

    terms: tuple[tuple[float, Solution], ...]

    def self_energy(self, z: Points, green: Array | None = None) -> Matrices:
        """Returns the same combination of the terms' Sigma(z)."""
        return np.sum([factor * each.self_energy(z) for factor, each in self.terms], axis=0)

    @property
    def exchange(self) -> Array:
        """Returns the same combination of the terms' ``exchange``."""
        return np.sum([factor * each.exchange for factor, each in self.terms], axis=0)

    @cached_property
    def kinetic_energy(self) -> float:
        """Returns T sum_n tr(Delta G), in the sharp bath and with the combined Sigma."""
        problem = self.problem
        z, weights = matsubara_sum(problem)
        green = green_by_dyson(problem, z, self.self_energy(z))
        return float(weights @ np.einsum("zfg,zgf->z", problem.delta(z), green).real)


def matsubara_sum(problem: Problem) -> tuple[Points, Array]:
    """Returns points and weights with T sum_n f(i w_n) = sum_p weight_p Re f(z_p)."""
    fermi = PadeFermi.covering(TAILS * problem.reach, problem.temperature, problem.fermi_level)
    return fermi.poles.conj(), 2 * fermi.weights


def errors_of_sum(solved: Sequence[Approximation], factors: Array) -> dict[str, Snapshot]:
    """Returns each source's error in a sum of solutions, sqrt(sum_k |factor_k error_k|^2).

    G and Sigma have theirs at the last solution's frequencies.
    """
    squares: dict[str, Snapshot] = {}
    for factor, each in zip(factors, solved, strict=True):
        rows = np.abs(each.matsubara - solved[-1].matsubara[:, None]).argmin(axis=1)
        for name, part in each.budget.parts.items():
            total = squares.setdefault(name, {})
            for key, error in part.items():
                there = error[rows] if key in ("G", "Sigma") else error
                total[key] = total.get(key, 0.0) + (factor * there) ** 2
    return {name: {key: np.sqrt(s) for key, s in part.items()} for name, part in squares.items()}


def factors_for_zero(widths: Array) -> Array:
    """Returns the factors that give a polynomial's value at 0 from its values at these points."""
    return np.linalg.inv(np.vander(widths))[-1]
