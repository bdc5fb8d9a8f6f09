"""The three steps of ``ImpuritySolver``, for sites that advance together or take turns."""

from dataclasses import replace

import numpy as np
import pytest

from heom_mpi import hubbard
from heom_mpi.accuracy.tolerances import Resolution, fit_baths
from heom_mpi.heom.impurity.memory import Machine
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.solve import solver as solver_module
from heom_mpi.heom.solve.session import with_solver
from heom_mpi.heom.truncation.kinds import truncation_for
from heom_mpi.io.config.baths import reservoir
from heom_mpi.parallel.scheduler import Scheduler
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.model.local import LocalModel


@pytest.mark.parametrize("has_room", [True, False])
def test_each_site_is_solved_once_and_gets_its_own_spectrum(monkeypatch, has_room):
    """With mu = -level and no interaction, G = 1 / (z - level - Delta)."""
    solves = []
    solve = solver_module.solve_steady_state
    monkeypatch.setattr(Machine, "holds_all", lambda *_: has_room)
    monkeypatch.setattr(
        solver_module, "solve_steady_state", lambda *given: solves.append(1) or solve(*given)
    )
    settings = Settings(level=2, pade_order=2, backend="scipy", frequencies=8)
    bath = reservoir([Lorentzians(np.array([-2j]), np.array([[[0.6 + 0j]]]))], 2, 0.5, 0.0)
    levels = [0.3, -0.7]
    problems = [Problem(LocalModel.checked(hubbard(0.0, mu=-e)), (bath,)) for e in levels]
    truncations = [truncation_for(problem.model, settings) for problem in problems]

    def work(solver):
        pairs = zip(problems, truncations, strict=True)
        impurities = [fit_baths(p, settings, t, Resolution()) for p, t in pairs]
        stationary = solver.steady_states(solver.choose_unknowns(impurities, truncations))
        return stationary, solver.spectra(stationary)

    stationary, solutions = with_solver(None, settings, work)
    assert len(solves) == 2
    assert stationary[0].occupations[0] < 0.5 < stationary[1].occupations[0]
    z = np.array([0.4 + 0.5j, 2j])
    for level, solution in zip(levels, solutions, strict=True):
        exact = 1 / (z - level - 0.6 / (z + 2j))
        assert solution.green(z)[:, 0, 0] == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("ranks", [1, 4])
def test_idle_ranks_solve_points_beside_the_steady_state(monkeypatch, ranks):
    """One process does the tasks of all ranks. The points have a rough source, yet G is exact."""
    waves = []
    through_queue = Scheduler._through_queue

    def recorded(scheduler, tasks, group_size):
        waves.append({task.stage for task in tasks})
        return through_queue(scheduler, tasks, group_size)

    monkeypatch.setattr(Scheduler, "_through_queue", recorded)
    settings = Settings(level=2, pade_order=2, backend="scipy", frequencies=8, method="projection")
    bath = reservoir([Lorentzians(np.array([-2j]), np.array([[[0.6 + 0j]]]))], 2, 0.5, 0.0)
    problem = Problem(LocalModel.checked(hubbard(0.0, mu=-0.3)), (bath,))
    truncation = truncation_for(problem.model, settings)

    def work(solver):
        solver.machine = replace(solver.machine, ranks=ranks)
        return solver.solve(fit_baths(problem, settings, truncation, Resolution()), truncation)

    solution = with_solver(None, settings, work)
    assert solution.method == "projection" and not solution.failures
    assert ({"steady_state", "frequencies"} in waves) == (ranks > 1)
    z = np.array([0.4 + 0.5j, 2j])
    assert solution.green(z)[:, 0, 0] == pytest.approx(1 / (z - 0.3 - 0.6 / (z + 2j)), abs=1e-7)
