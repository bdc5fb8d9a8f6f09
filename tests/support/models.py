import numpy as np
from scipy.integrate import trapezoid

import heom_mpi
from heom_mpi.heom.hierarchy.ado_graph import AdoGraph
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.sector import Sector
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.parallel.group import ALONE


def three_peak_gamma(omega):
    """CT-HYB at U = 4, T = 0.05: <n_up n_down> = 0.07636(4), Im Sigma(i w_0) = -0.4967(11)."""
    sides = np.exp(-((omega - 2.2) ** 2) / 1.5) + np.exp(-((omega + 2.2) ** 2) / 1.5)
    return 0.9 * 0.16 / (omega**2 + 0.16) + 0.4 * sides


def three_peak_table():
    omega = 0.3 * np.sinh(np.linspace(-7, 7, 2001))
    return omega, three_peak_gamma(omega)


def three_peak_bath():
    return heom_mpi.Bath.tabulated(*three_peak_table())


def dmft(U, T, model=None, lattice=None, loop=None, **solver):
    tables = {"model": {"U": U, "temperature": T, **(model or {})}, "lattice": lattice or {}}
    return heom_mpi.run(tables | {"dmft": loop or {}, "solver": solver})


def pairs(result):
    return result.observables["double_occupancy"][0]


def weight(result):
    return trapezoid(result.A, result.omega, axis=1)


def assert_causal(result):
    """The reported A and Sigma are repaired, so this asks what the solver itself gave."""
    assert result.checks["negative_weight"][0] < 1e-3
    assert np.diagonal(result.matsubara.Sigma[:, :8], axis1=2, axis2=3).imag.max() < 0


def assert_self_consistent(result):
    """The lattice's G equals the impurity's own, at the Matsubara points that were solved."""
    axis = result.matsubara
    for name, points in result.details["points"].items():
        spin, on_axis = int(name[2]), points["z"].real == 0
        n = np.searchsorted(axis.omega, points["z"][on_axis].imag - 1e-9)
        missed = np.abs(points["value"][on_axis] - axis.G[spin, n, 0, 0])
        assert len(missed) and missed.max() < 2 * result.error["G"].max()


def assert_matches_qmc(result, double_occupancy, green):
    """Each reference is a pair of value and error. A small value must agree relatively too."""
    assert result.converged, result.problems
    found = (pairs(result), result.matsubara.G[0, 0, 0, 0].imag)
    for value, (expected, noise), most in zip(
        found, (double_occupancy, green), (5e-4, 2e-3), strict=True
    ):
        assert abs(value - expected) < min(most + noise, 0.01 * abs(expected) + 2 * noise)
    np.testing.assert_allclose(weight(result), 1, atol=1e-3)
    assert_causal(result)


def generator(model, charges, baths, rule, change, group=(), mirror=None, parts=0):
    """A sector's system and its plain generator. For some ``parts`` its rows are ordered."""
    sector = Sector(AdoGraph(rule), charges, np.array(change))
    parameters = Parameters.of(model.hamiltonian, baths, rule)
    system = System(sector, group, mirror, ALONE, parameters if parts else None, parts or 1)
    identity = [np.eye(len(model.hamiltonian))]
    return system, system.generator(parameters, ALONE, 0.0, identity).to_csr()
