import numpy as np
from scipy.integrate import trapezoid

import heom_mpi
from heom_mpi.hierarchy.auxiliaries import Auxiliaries
from heom_mpi.hierarchy.generator import Parameters
from heom_mpi.hierarchy.sector import Sector
from heom_mpi.hierarchy.sharers import ALONE
from heom_mpi.hierarchy.system import System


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


def assert_matches_qmc(result, double_occupancy, green):
    """Each reference is a pair of value and error."""
    assert result.converged, result.problems
    assert abs(pairs(result) - double_occupancy[0]) < 5e-4 + double_occupancy[1]
    assert abs(result.matsubara.G[0, 0, 0, 0].imag - green[0]) < 2e-3 + green[1]
    np.testing.assert_allclose(weight(result), 1, atol=1e-3)
    assert result.A.min() >= -1e-4
    assert result.Sigma.imag.max() <= 1e-9


def generator(model, charges, baths, truncation, change, group=(), mirror=None, staged=False):
    """A sector's system and its plain generator."""
    sector = Sector(Auxiliaries(truncation), charges, np.array(change))
    parameters = Parameters.of(model.hamiltonian, baths, truncation)
    system = System(sector, group, mirror, ALONE, parameters if staged else None)
    identity = [np.eye(len(model.hamiltonian))]
    return system, system.generator(parameters, ALONE, 0.0, identity).to_csr()
