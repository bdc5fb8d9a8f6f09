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
from heom_mpi.accuracy.single import green_by_dyson, unplanned_ladder
from heom_mpi.accuracy.tolerances import Resolution, fit_baths
from heom_mpi.app.cli.run_command import TIMEOUT
from heom_mpi.dmft.lattice_problem import FINEST, SMOOTHING, WIDEST
from heom_mpi.heom.impurity.channels import green_channels
from heom_mpi.heom.impurity.environment import Impurity
from heom_mpi.heom.impurity.memory import TooLarge
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.selection.selector import FIRST_DEPTH
from heom_mpi.heom.solve.session import timing, with_solver
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.heom.solve.solver import ImpuritySolver
from heom_mpi.heom.truncation.interface import Truncation
from heom_mpi.heom.truncation.kinds import truncation_for
from heom_mpi.io.config.baths import reservoir
from heom_mpi.linalg.krylov.interfaces import ASSEMBLED, MATRIX_FREE, Factoring
from heom_mpi.linalg.pairs import Pairs
from heom_mpi.linalg.rows import Rows
from heom_mpi.linalg.splitting import Splitting
from heom_mpi.parallel.resources import peak_memory
from heom_mpi.parallel.world import world
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.shapes import Tabulated
from heom_mpi.physics.bath.smoothing import Mesh
from heom_mpi.physics.model.local import LocalModel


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
    return fit_baths(problem, solver.settings, truncation, resolution or Resolution()), truncation


def whole_generator(solver: ImpuritySolver, impurity: Impurity) -> Rows:
    """Returns the generator of G's sector, on one rank that has solved for the steady state."""
    (channel,) = green_channels(impurity.problem.model, impurity.structure)[0]
    space = solver.scheduler.worker.workspaces[0]
    solver.scheduler.run(space.assemble([channel.sector], real=True))
    return space.generator(channel.sector, real=True)


def steady_state(solver: ImpuritySolver, impurity: Impurity, truncation: Truncation) -> Solution:
    """Returns the solution of one site before any frequency."""
    return solver.steady_states(solver.choose_unknowns([impurity], [truncation]))[0]


def solve(solver: ImpuritySolver, rung: float, final: bool = True) -> dict[str, Any]:
    """One impurity solve, with each rank's stage times and memory."""
    idle, started = peak_memory(), time.perf_counter()
    solution = solver.solve(*at_depth(solver, three_peak_problem(), rung), final=final)
    seconds, ranks = time.perf_counter() - started, timing(solver)
    peak, whole = int(ranks["peak_memory"].max()), solver.machine.ranks == 1
    return {
        "unknowns": solution.unknowns,
        "entries": len(whole_generator(solver, solution.impurity).matrix.layout.entries)
        if whole
        else None,
        "seconds": seconds,
        "frequencies": ranks["seconds"]["frequencies"].max(),
        "peak": peak,
        "grown": peak - idle,
        "failures": solution.failures,
    }


def double_occupancy(solver: ImpuritySolver, rung: float) -> dict[str, Any]:
    started = time.perf_counter()
    solution = steady_state(solver, *at_depth(solver, three_peak_problem(), rung))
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
        expected = green_by_dyson(problem, z, (2 - 0.4967j) * np.eye(2))[0, 0, 0]
    for rung in rungs:
        try:
            solution = solver.solve(impurity, truncation.at(rung), eta=lambda w: 1 + abs(w))
        except TooLarge:
            break
        truncation, green = (
            solution.truncation,
            green_by_dyson(problem, z, solution.self_energy(z))[0, 0, 0],
        )
        found.append((solution.unknowns, abs(green - expected)))
        if found[-1][1] <= enough:
            break
    return found


def products(solver: ImpuritySolver, rung: float, mu: float) -> dict[str, Any]:
    """Seconds for the generator's product and its transpose's; the best of several, in turns."""
    solution = steady_state(solver, *at_depth(solver, three_peak_problem(mu), rung))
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
    """Returns each preconditioner's iterations, to the usual residual and to a loose one."""
    solution = steady_state(solver, *at_depth(solver, three_peak_problem(), rung))
    space, backend = solver.scheduler.worker.workspaces[0], solver.backend
    rows, factor_shift = space.generator(None), solution.equations.factor_shift
    # Any source with a trace has the steady state in its solution. BiCGStab breaks down on the
    # identity, which is a left eigenvector.
    rhs = space.system(None).at_tier_zero(np.diag([1.0, 0, 0, 0]), rows.span)
    factoring = Factoring(factor_shift=factor_shift, keeps_factors=False)
    solvers = {
        "diagonal ILU": backend.matrix_free_solver(rows, Splitting(rows, (0,))),
        "ILU(0)": backend.assembled_solver(rows, ASSEMBLED[0], factoring),
    }
    residuals = (solution.impurity.tolerances.steady_residual, 1e-4)
    found = {}
    for name, ksp in solvers.items():
        with closing(ksp):
            found[name] = [
                ksp.solve(0j, rhs, each, MATRIX_FREE.most_iterations)[1] for each in residuals
            ]
    return found


def memory(solver: ImpuritySolver, rung: float) -> dict[str, Any]:
    """Returns the ranks' peaks and their forecast, for a selection of three orbitals."""
    problem = three_orbital_problem()
    resolution = unplanned_ladder(problem, solver.settings).resolution
    impurity, truncation = at_depth(solver, problem, FIRST_DEPTH, resolution)
    truncation = steady_state(solver, impurity, truncation).truncation
    solution = solver.solve(impurity, truncation.at(rung), final=True)
    size, group = solution.equations.hierarchy.size, solution.equations.group_size
    return {
        "peaks": timing(solver)["peak_memory"].tolist(),
        "forecast": solver.machine.need(size, group, solver.settings),
        "orbits": solution.truncation.selection.count,
    }


def curves(solver: ImpuritySolver, rung: float, temperature: float) -> dict[str, float]:
    """Returns the seconds of a loop's curve by each method, with the generator at hand."""
    solution = steady_state(solver, *at_depth(solver, three_peak_problem(1.4, temperature), rung))
    (channel,) = green_channels(solution.problem.model, solution.impurity.structure)[0]
    solver.scheduler.run(solver.scheduler.worker.workspaces[0].assemble([channel.sector]))
    eta = Mesh(temperature, reach=20, smoothing=SMOOTHING, widest=WIDEST, finest=FINEST).broadening
    found = {}
    for method in ("shifted", "projection"):
        solver.settings = replace(solver.settings, method=method)
        solver.cache.arrays.clear()
        started = time.perf_counter()
        solver.solve(solution.impurity, solution.truncation, eta=eta)
        found[method] = time.perf_counter() - started
    return found


MEASURES = (solve, double_occupancy, errors, products, steady_iterations, memory, curves)

if __name__ == "__main__":
    name, options, comm = sys.argv[1], json.loads(sys.argv[2]), world()
    settings = Settings(**options.pop("solver", {}))
    measure = {f.__name__: f for f in MEASURES}[name]
    # A timeout, as the command gives it, spares the guards of the library.
    found = with_solver(comm, settings, lambda solver: measure(solver, **options), timeout=TIMEOUT)
    if comm is None or comm.rank == 0:
        print(json.dumps(found))
