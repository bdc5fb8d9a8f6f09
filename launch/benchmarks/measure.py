"""One measurement in a process of its own: ``python -m benchmarks.measure NAME JSON``."""

import json
import sys
import time
import timeit
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import norm
from support.models import three_peak_table

from heom_mpi import hubbard
from heom_mpi.accuracy.single import dressed, unplanned_ladder
from heom_mpi.accuracy.tolerances import Resolution, prepared
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.bath.shapes import Tabulated
from heom_mpi.bath.smoothing import Mesh
from heom_mpi.cli.run_command import TIMEOUT
from heom_mpi.config.baths import reservoir
from heom_mpi.dmft.lattice_problem import FINEST, SMOOTHING, WIDEST
from heom_mpi.frequencies.methods import curve_times
from heom_mpi.impurity.channels import green_channels
from heom_mpi.impurity.environment import Impurity
from heom_mpi.impurity.memory import TooLarge
from heom_mpi.impurity.problem import Problem, Settings
from heom_mpi.impurity.workspace import Workspace
from heom_mpi.matrix.pairs import Pairs
from heom_mpi.matrix.rows import Rows
from heom_mpi.model.local import LocalModel
from heom_mpi.parallel.resources import peak_memory
from heom_mpi.parallel.world import world
from heom_mpi.selection.selector import FIRST_DEPTH, Selector
from heom_mpi.solve.session import with_solver
from heom_mpi.solve.solver import ImpuritySolver
from heom_mpi.truncation.interface import Truncation
from heom_mpi.truncation.kinds import truncation_for


def three_peak_problem(mu: float = 2.0, temperature: float = 0.05) -> Problem:
    """U = 4 in a bath like that of the converged metal."""
    omega, gamma = three_peak_table()
    shape = Tabulated(PiecewiseLinear(omega, gamma[:, None, None]))
    bath = reservoir([shape], 2, temperature, 0.0)
    return Problem(LocalModel.checked(hubbard(4.0, mu=mu)), (bath,))


def at_depth(
    solver: ImpuritySolver, problem: Problem, depth: float, resolution: Resolution | None = None
) -> tuple[Impurity, Truncation]:
    truncation = truncation_for(problem.model, solver.settings).at(depth)
    return prepared(problem, solver.settings, truncation, resolution or Resolution()), truncation


def whole_generator(solver: ImpuritySolver, impurity: Impurity) -> Rows:
    (channel,) = green_channels(impurity.problem.model, impurity.structure)[0]
    return solver.pool.worker.assembled(channel.sector, real=True, whole=True)


def solve(solver: ImpuritySolver, rung: float, final: bool = True) -> dict[str, Any]:
    """One impurity solve, with each rank's stage times and memory."""
    idle, started = peak_memory(), time.perf_counter()
    solution = solver.solve(*at_depth(solver, three_peak_problem(), rung), final=final)
    seconds, ranks = time.perf_counter() - started, solver.pool.call(Workspace.statistics)
    peak, whole = max(rank["peak_memory"] for rank in ranks), solver.machine.ranks == 1
    return {
        "unknowns": solution.unknowns,
        "entries": len(whole_generator(solver, solution.impurity).matrix.layout.entries)
        if whole
        else None,
        "seconds": seconds,
        "frequencies": max(rank["seconds"]["frequencies"] for rank in ranks),
        "iterations": ranks[0]["krylov_iterations"],
        "peak": peak,
        "grown": peak - idle,
        "failures": solution.failures,
    }


def double_occupancy(solver: ImpuritySolver, rung: float) -> dict[str, Any]:
    started = time.perf_counter()
    solution = solver.steady_state(*at_depth(solver, three_peak_problem(), rung))
    return {
        "value": solution.problem.model.double_occupancy(solution.density)[0],
        "seconds": time.perf_counter() - started,
        "unknowns": solution.unknowns,
    }


def three_orbital_problem() -> Problem:
    """Density-density terms with U = 7 and J = 1.2, at about one electron and T = 0.1."""
    omega = np.linspace(-15, 20, 3501)
    peaks = ((0.06, -2.8, 1.2), (0.5, 0.7, 0.9), (0.34, 4.5, 1.6), (0.1, 8, 2))
    gamma = np.pi * sum(weight * norm.pdf(omega, center, width) for weight, center, width in peaks)
    shape = Tabulated(PiecewiseLinear(omega, gamma[:, None, None]))
    hamiltonian = hubbard(7.0, mu=2.2, orbitals=3, J=1.2, interaction="density")
    return Problem(LocalModel.checked(hamiltonian), (reservoir([shape], 6, 0.1, 0.0),))


def errors(solver: ImpuritySolver, orbitals: int, rungs: list[float], enough: float) -> list[Any]:
    """The unknowns and G(i w_0)'s distance from QMC, until that is ``enough`` or memory ends."""
    problem = three_peak_problem() if orbitals == 1 else three_orbital_problem()
    resolution = unplanned_ladder(problem, solver.settings).resolution
    impurity, truncation = at_depth(solver, problem, rungs[0], resolution)
    z, found = np.array([1j * np.pi * problem.temperature]), []
    expected = -0.36007 - 0.61107j  # CT-HYB, as is the Sigma of one orbital
    if orbitals == 1:
        expected = dressed(problem, z, (2 - 0.4967j) * np.eye(2))[0, 0, 0]
    for rung in rungs:
        try:
            solution = solver.solve(impurity, truncation.at(rung), lift=lambda w: 1 + abs(w))
        except TooLarge:
            break
        truncation, green = (
            solution.truncation,
            dressed(problem, z, solution.self_energy(z))[0, 0, 0],
        )
        found.append((solution.unknowns, abs(green - expected)))
        if found[-1][1] <= enough:
            break
    return found


def products(solver: ImpuritySolver, rung: float, mu: float) -> dict[str, Any]:
    """Seconds for the generator's product and its transpose's; the best of several, in turns."""
    solution = solver.steady_state(*at_depth(solver, three_peak_problem(mu), rung))
    rows = whole_generator(solver, solution.impurity)
    vector = np.ones(rows.length, dtype=rows.csr.dtype)
    pairs, matrix, transpose = Pairs(rows, vector, vector), rows.csr, rows.csr.T
    ways = {
        "ours": lambda: pairs.advance((0.5, 0.5)),
        "scipy": lambda: (matrix @ vector, transpose @ vector),
    }
    times = [
        [min(timeit.repeat(way, number=1, repeat=3)) for way in ways.values()] for _ in range(5)
    ]
    return dict(zip(ways, np.min(times, axis=0), strict=True)) | {"entries": matrix.nnz}


def steady_iterations(solver: ImpuritySolver, rung: float) -> dict[str, list[int]]:
    """Of each preconditioner from a cold start: to the usual residual, and to a loose one."""
    solution, space = (
        solver.steady_state(*at_depth(solver, three_peak_problem(), rung)),
        solver.pool.worker,
    )
    rows, factor_shift = space.assembled(None, whole=True), solution.equations.factor_shift
    # Any source with a trace has the steady state in its solution. BiCGStab breaks down on the
    # identity, which is a left eigenvector.
    rhs = space.system(None).at_top(np.diag([1.0, 0, 0, 0]), rows.span)
    found: dict[str, list[int]] = {"diagonal ILU": [], "ILU(0)": []}
    for residual in (solution.impurity.tolerances.steady_residual, 1e-4):
        for attempt, counts in enumerate(found.values()):
            with closing(solver.backend.solver(rows, factor_shift)) as ksp:
                state, count = ksp.solve(0.0, rhs, 0 * rhs, residual, attempt)
            assert rows.residual(0.0, state, rhs) < 2 * residual
            counts.append(count)
    return found


def selection_memory(solver: ImpuritySolver, rung: float) -> dict[str, Any]:
    """What selecting for three orbitals adds to the peak of the rank that needs most."""
    problem, peaks = three_orbital_problem(), []
    resolution = unplanned_ladder(problem, solver.settings).resolution
    impurity, truncation = at_depth(solver, problem, FIRST_DEPTH, resolution)
    truncation = solver.steady_state(impurity, truncation).truncation
    for depth in (FIRST_DEPTH, rung):
        truncation = truncation.at(depth).built(
            impurity, Selector(pool=solver.pool, machine=solver.machine)
        )[0]
        peaks.append([rank["peak_memory"] for rank in solver.pool.call(Workspace.statistics)])
    return {"grown": float(np.diff(peaks, axis=0).max()), "orbits": truncation.selection.count}


def curves(solver: ImpuritySolver, rung: float, temperature: float) -> dict[str, Any]:
    """The seconds of a loop's curve by each method, beside those of the cost model."""
    problem, watch = three_peak_problem(1.4, temperature), solver.pool.watch
    solution = solver.steady_state(*at_depth(solver, problem, rung))
    entries = solution.equations.hierarchy.size.entries
    lift = Mesh(temperature, reach=20, smoothing=SMOOTHING, widest=WIDEST, finest=FINEST).broadening
    modelled = curve_times(
        entries, problem.energy_scale / temperature, False, solver.machine.ranks, 0
    )
    found = {}
    for method, expected in modelled.items():
        solver.settings, before = (
            replace(solver.settings, method=method),
            watch.seconds["frequencies"],
        )
        solver.cache.arrays.clear()
        solver.solve(solution.impurity, solution.truncation, lift=lift)
        found[method] = (watch.seconds["frequencies"] - before, expected)
    return found


MEASURES = (solve, double_occupancy, errors, products, steady_iterations, selection_memory, curves)

if __name__ == "__main__":
    name, options, comm = sys.argv[1], json.loads(sys.argv[2]), world()
    settings = Settings(**options.pop("solver", {}))
    measure = {f.__name__: f for f in MEASURES}[name]
    # A timeout, as the command gives it, spares the guards of the library.
    found = with_solver(comm, settings, lambda solver: measure(solver, **options), timeout=TIMEOUT)
    if comm is None or comm.rank == 0:
        print(json.dumps(found))
