"""``solver.max_minutes`` outside the Krylov solvers. The clock is a mock, so nothing is timed."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import crystals

import heom_mpi
from heom_mpi import deadline
from heom_mpi.accuracy import approximation
from heom_mpi.errors import OutOfTime
from heom_mpi.heom.frequencies import grid
from heom_mpi.heom.solve import time_limit
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath import fit
from heom_mpi.physics.lattice import k_grids
from heom_mpi.results.conductivity.interband import Interband

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NO_TIME = "max_minutes = 60 leaves no time"


@pytest.fixture
def clock(monkeypatch):
    """It stands still until a test moves it."""
    clock = SimpleNamespace(seconds=0.0)
    clock.monotonic = lambda: clock.seconds
    monkeypatch.setattr(deadline, "time", clock)
    monkeypatch.setattr(time_limit, "time", clock)
    return clock


def take_an_hour(monkeypatch, clock, owner, name):
    """Makes each call of a function begin with an hour's delay. Returns a list of its values."""
    function, values = getattr(owner, name), []

    def delayed(*arguments, **keys):
        clock.seconds += 3600
        values.append(function(*arguments, **keys))
        return values[-1]

    monkeypatch.setattr(owner, name, delayed)
    return values


def cut_short(model, lattice=None, **solver):
    solver = crystals.ROUGH | {"max_minutes": 60} | solver
    config = crystals.config_of(model, lattice, solver, mu=0.2, temperature=1, double_counting=0.0)
    with pytest.warns(RuntimeWarning, match=NO_TIME):
        result = heom_mpi.run(config)
    assert not result.converged
    return result


def test_a_cell_that_runs_out_of_time_in_its_analysis_ends_with_every_site(clock, monkeypatch):
    dense_grids = take_an_hour(monkeypatch, clock, grid, "refined")
    monkeypatch.setattr(approximation, "ripple_repair", lambda *_: None)  # it has a grid of its own
    model = crystals.checkerboard(0.5)
    result = cut_short(model, {"sites": [[1], [2]]})
    assert not dense_grids and len(result.sites) == 2
    z = 1j * result.matsubara.omega[:4] + 0.2
    expected = crystals.direct_sum(model, z[:, None, None] * np.eye(2))
    for number, site in enumerate(result.sites):
        assert any("coarse grid" in problem for problem in site.problems)
        assert len(site.matsubara.omega) >= 256 and np.isfinite(site.A).all()
        found = site.matsubara.G[0, :4, 0, 0]
        np.testing.assert_allclose(found, expected[:, number, number], atol=1e-3)


def test_the_sum_for_a_resistivity_is_abandoned(clock, monkeypatch):
    sums = take_an_hour(monkeypatch, clock, Interband, "_traces")
    result = cut_short(crystals.HONEYCOMB, {"sites": [[1], [2]]}, resistivity_accuracy=0.1)
    assert clock.seconds > 0 and not sums
    assert any("have not been judged" in problem for problem in result.problems)


def test_a_sum_over_k_stops_between_its_frequencies(clock, monkeypatch):
    zeta = 1j * np.arange(1.0, 1001)[:, None, None]
    energies = np.linspace(-1, 1, 8).reshape(-1, 1, 1) + 0j
    calls = take_an_hour(monkeypatch, clock, compiled, "call")
    with pytest.raises(OutOfTime), deadline.within(60):
        k_grids._Grid(energies, np.zeros((8, 0, 2), complex)).mean_resolvents(zeta)
    assert len(calls) == 1


def test_a_fit_stops_between_its_numbers_of_terms(clock, monkeypatch):
    z = np.array([1j])
    target = fit.FitTarget(
        gamma=lambda omega: np.exp(-np.abs(omega))[:, None, None],
        scale=1.0,
        matsubara=z,
        matsubara_values=1 / z[:, None, None],
    )
    tried = take_an_hour(monkeypatch, clock, fit, "_least_squares")
    with pytest.raises(OutOfTime), deadline.within(60):
        fit.fit_lorentzians(target, 1e-2, range(1, 48))
    assert len(tried) == 1
