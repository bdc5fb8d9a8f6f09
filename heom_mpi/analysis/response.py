"""Correlation and response functions of local operators, in frequency and in time.

With dA = A - <A>: C(t) = <dA(t) dB> and chi(t) = i theta(t) <[A(t), B]>, with the anticommutator
for a pair of odd operators. Both are transformed with int dt exp(iwt).
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from heom_mpi._types import Array, Operator, Points, RealGrid
from heom_mpi.accuracy import grid
from heom_mpi.accuracy.approximation import INFINITESIMAL, SMALL_GREEN, Approximation
from heom_mpi.accuracy.tolerances import prepared
from heom_mpi.errors import HeomError, OutOfTime
from heom_mpi.hierarchy.superoperators import is_odd
from heom_mpi.impurity.channels import Channel, operator_channels
from heom_mpi.impurity.structure import Structure
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.model import fock
from heom_mpi.solve.solution import Solution
from heom_mpi.solve.solver import ImpuritySolver

# The real grid: its first points, how far a chord may miss, and the area that it ignores. A finer
# one makes larger files.
BASE_POINTS, CHORD, FINEST_AREA = 800, 1e-3, 1e-7
STEP_SHARE = 1e-3  # of the accuracy, for each step in time, since their errors add up
ABSOLUTE_SHARE = 0.01  # of that, for small elements; a smaller share takes shorter steps

Pairs = dict[str, tuple[Array, Array]]


def susceptibility_operator(name: str, orbitals: int) -> Array:
    """N_up - N_down for "spin", so that chi(0) = dm/dh, and N for "charge"."""
    number = np.diag(fock.occupations(2 * orbitals).sum(axis=1) * 1.0)
    return fock.magnetization(2 * orbitals) if name == "spin" else number


@dataclass
class _Channels:
    """<A(t) B>, <B A(t)> and <B†(t) A†> of every pair; the last continues the first to t < 0."""

    pairs: Pairs

    def __call__(self, structure: Structure, density: Operator) -> list[Channel]:
        self.by_name: dict[tuple[str, str], list[Channel]] = {}
        for number, (name, pair) in enumerate(self.pairs.items()):
            a, b = (op - np.trace(op @ density) * np.eye(len(op)) for op in pair)
            terms = {"after": (a, b, (1, 0)), "before": (a, b, (0, 1))}
            if not np.allclose(a, b.conj().T, rtol=1e-12, atol=0):
                terms["adjoint"] = (b.conj().T, a.conj().T, (1, 0))
            for term, arguments in terms.items():
                self.by_name[name, term] = operator_channels(
                    f"{number} {term}", *arguments, structure
                )
            self.by_name.setdefault((name, "adjoint"), self.by_name[name, "after"])
        return list(dict.fromkeys(c for channels in self.by_name.values() for c in channels))

    def in_frequency(self, name: str, solution: Solution, z: Points) -> Array:
        """C and chi, along axis 1."""
        after, before, adjoint = (
            1j * sum((solution.spectra[c.name].curve(z) for c in self.by_name[name, term]), 0 * z)
            for term in ("after", "before", "adjoint")
        )
        return np.stack([after + adjoint.conj(), self._commutator(name, after, before)], axis=1)

    def in_time(self, name: str, solver: ImpuritySolver, times: RealGrid) -> dict[str, Array]:
        after, before = (
            sum((_propagated(solver, c, times) for c in self.by_name[name, term]), 0j * times)
            for term in ("after", "before")
        )
        return {"time": times, "C_time": after, "chi_time": self._commutator(name, after, before)}

    def _commutator(self, name: str, after: Array, before: Array) -> Array:
        return 1j * (after + before if is_odd(self.pairs[name][1]) else after - before)


def responses(
    solver: ImpuritySolver, approximation: Approximation, pairs: Pairs, times: RealGrid | None
) -> tuple[dict[str, dict[str, Array]], tuple[str, ...]]:
    """Each pair's functions with their errors, and any failed solves."""
    try:
        with solver.time.enforced():
            found, failures = _on_two_rungs(solver, approximation, pairs, times)
            wider = [_on_two_rungs(solver, each, pairs, None)[0] for each in approximation.wider]
    except OutOfTime:
        return {}, (f"the response functions are missing: {solver.time.reason}",)
    for (name, own), other, key in product(found.items(), wider, ("C", "chi")):
        compared = np.interp(own["omega"], other[name]["omega"], other[name][key])
        own[f"{key}_error"] = own[f"{key}_error"] + np.abs(own[key] - compared)
    return found, failures


def _on_two_rungs(
    solver: ImpuritySolver, approximation: Approximation, pairs: Pairs, times: RealGrid | None
) -> tuple[dict[str, dict[str, Array]], tuple[str, ...]]:
    solution, channels, scale = approximation.solution, _Channels(pairs), approximation.energy_scale
    problem, top = solution.problem, solution.truncation.for_responses(solution.impurity)
    with solver.pool.watch("fit"):
        impurity = prepared(problem, solver.settings, top, approximation.resolution)
    solutions = []
    if (lower := top.lower(impurity)) is not None:
        solutions.append(solver.solve(impurity, lower, other_channels=channels))
        top = solutions[0].truncation.at(top.depth)
    solutions.append(solver.solve(impurity, top, final=True, other_channels=channels))
    found = {}
    for name, (a, b) in pairs.items():

        def curves(omega: RealGrid, solution: Solution = solutions[-1], name: str = name) -> Array:
            return channels.in_frequency(name, solution, omega + 1j * INFINITESIMAL * scale)

        unit = np.full(2, np.linalg.norm(a, 2) * np.linalg.norm(b, 2))
        start = grid.base_grid(problem.temperature, 0.0, 2 * problem.reach, BASE_POINTS)
        omega, values = grid.refined(
            curves,
            start,
            typical=SMALL_GREEN * unit / scale,
            tolerance=np.full(2, CHORD),
            finest=FINEST_AREA * unit,
        )
        # One difference can vanish by chance.
        truncation, rungs = solutions[-1].truncation, len(solutions)
        error = np.abs(values - curves(omega, solutions[0])) + truncation.error([0 * unit] * rungs)
        error = np.maximum(error, truncation.least_error(rungs) * unit / scale)
        found[name] = {
            "omega": omega,
            "C": values[:, 0],
            "chi": values[:, 1],
            "C_error": error[:, 0],
            "chi_error": error[:, 1],
            "static": values[np.argmin(np.abs(omega)), 1],
        }
        if times is not None:
            found[name] |= channels.in_time(name, solver, times)
    return found, solutions[-1].failures


def _source_and_probe(space: Workspace, channel: Channel) -> Array | None:
    """A task: the first group's ranks give their rows."""
    return space.source_and_probe(channel, True) if space.ranks.rank < space.group.size else None


def _propagated(solver: ImpuritySolver, channel: Channel, times: RealGrid) -> Array:
    """p . exp(-Lambda t) b at ascending times, keeping only one step's vectors."""
    parts = solver.pool.call(_source_and_probe, channel)
    source, probe = np.hstack([part for part in parts if part is not None])
    rows = solver.pool.worker.assembled(channel.sector, real=True, whole=True)
    tolerance = STEP_SHARE * solver.settings.accuracy
    stepper = scipy.integrate.DOP853(
        lambda _, x: -rows.multiply(x),
        0.0,
        source,
        times[-1],
        rtol=tolerance,
        atol=tolerance * channel.unit * ABSOLUTE_SHARE,
    )
    values = np.full(len(times), probe @ source)
    with solver.pool.watch("propagation"):
        while stepper.status == "running":
            solver.pool.worker.stop_if_asked()
            begin, failure = stepper.t, stepper.step()
            if failure:
                raise HeomError(f"the propagation in time failed at t = {begin:g}: {failure}")
            inside = np.flatnonzero((times > begin) & (times <= stepper.t))
            if len(inside):
                interpolant = stepper.dense_output()
                values[inside] = [probe @ interpolant(time) for time in times[inside]]
    return values
