"""Equal levels and exponents must give the numbers of other HEOM codes."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import peer

from heom_mpi import Bath, hubbard, solve_impurity

# A low level is not meant to pass the checks of a physical result.
pytestmark = pytest.mark.filterwarnings("ignore:not converged")


@pytest.mark.parametrize(("level", "mu"), [(2, 1.5), (3, 0.8), (4, 0.8)])
@pytest.mark.parametrize("given", ["lorentzian", "exponents"])
def test_steady_state_and_spectrum_equal_qutip(level, mu, given):
    order, omega = 1 if level == 4 else 2, np.array([-2.0, 0.0, 0.7])
    lists = peer.exponents(0.5, 2.0, 0.5, order)
    even, odd, a, levels = peer.generators(3.0, mu, lists, level)
    state = spsolve(*peer.pinned(even))
    source, probe = peer.source_and_probe(state, a, levels)
    identity = sparse.eye_array(len(state))
    green = [
        -1j * probe @ spsolve(sparse.csc_array(-1j * w * identity - odd), source) for w in omega
    ]

    bath = Bath.lorentzian(0.5, 2.0) if given == "lorentzian" else Bath.exponents(*lists)
    result = solve_impurity(
        hubbard(3.0, mu=mu), bath, 0.5, omega=omega, level=level, pade_order=order
    )
    np.testing.assert_allclose(
        result.details["hierarchy"]["density_matrix"].diagonal(), state[:16:5], atol=1e-7
    )
    np.testing.assert_allclose(result.G[0, :, 0, 0], green, atol=1e-7)


def test_biased_spectrum_of_hierarchicaleom():
    """Values from the test suite of HierarchicalEOM.jl (BSD-3)."""
    leads = [Bath.lorentzian(0.5, 10.0, mu).at(mu=mu) for mu in (1.0, -1.0)]
    result = solve_impurity(hubbard(10.0), leads, 0.5, omega=[-20, -6, 0, 2], level=2, pade_order=5)
    expected = [0.0007920428534358747, 0.2984323182857298, 0.17217519700362036, 0.1243352130053117]
    np.testing.assert_allclose(np.pi * result.A[0, :, 0], expected, atol=1e-8)


def test_steady_state_and_current_of_qutips_suite():
    """Values from QuTiP's test suite (BSD-3); its current is that of one spin."""
    result = solve_impurity(
        hubbard(3 * np.pi), Bath.lorentzian(1.0, 2.5), 0.2, level=2, pade_order=2
    )
    assert result.observables["double_occupancy"][0] == pytest.approx(0.10623, abs=1e-5)
    leads = [Bath.lorentzian(0.005, 1.0, mu).at(mu=mu) for mu in (1.0, -1.0)]
    result = solve_impurity(hubbard(0.0, mu=-1.0), leads, 0.025851991, level=2, pade_order=10)
    np.testing.assert_allclose(result.observables["current"] / 2, [0.000813, -0.000813], rtol=1e-3)
