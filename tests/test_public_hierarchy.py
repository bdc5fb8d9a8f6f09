"""The public ``Hierarchy``, against QuTiP, exact limits and ``solve_impurity``."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply, spsolve
from support import peer
from support.commands import command, needs_mpi, write

from heom_mpi import Bath, Hierarchy, InputError, hubbard, operators, solve_impurity
from heom_mpi.linalg import compiled

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
needs_compiler = pytest.mark.skipif(not compiled.is_built(), reason="a selection needs the C code")

UP, DOWN = operators()[:, 0]
METAL = Bath.lorentzian(0.3, 3.0)
Z = np.array([[-2.0, 0.0], [0.7, 0.4 + 1j]])


@pytest.fixture(scope="module", params=[1.5, 0.8], ids=["symmetric", "doped"])
def both(request):
    """Returns our hierarchy, and QuTiP's generators for the same exponents."""
    lists = peer.exponents(0.5, 2.0, 0.5, 1)
    ours = Hierarchy(
        hubbard(3.0, mu=request.param), Bath.exponents(*lists), 0.5, level=3, residual=1e-10
    )
    return ours, peer.generators(3.0, request.param, lists, 3)


def qutip_green(odd, state, a, tiers):
    source, probe = peer.source_and_probe(state, a, tiers)
    unit = sparse.eye_array(len(state))
    values = [-1j * probe @ spsolve(sparse.csc_array(-1j * z * unit - odd), source) for z in Z.flat]
    return np.reshape(values, Z.shape)


def test_the_steady_state_and_g_equal_qutips(both):
    ours, (even, odd, a, tiers) = both
    theirs = spsolve(*peer.pinned(even))
    state = ours.steady_state()
    assert state.density_matrix.diagonal() == pytest.approx(theirs[:16:5], abs=1e-8)
    assert np.abs(ours.generator() @ state.vector).max() < 1e-8
    assert ours.green(state, UP, UP.T, Z) == pytest.approx(
        qutip_green(odd, theirs, a, tiers), abs=1e-7
    )


def test_a_polarised_start_evolves_as_in_qutip_and_has_its_own_g(both):
    """The start breaks every symmetry of the problem. QuTiP counts the state |up> as its third."""
    ours, (even, odd, a, tiers) = both
    theirs = np.zeros(even.shape[0], dtype=complex)
    theirs[:16:5] = [0.3, 0.0, 0.7, 0.0]
    theirs = expm_multiply(0.8 * even, theirs)
    start = ours.product_state(np.diag([0.3, 0.7, 0.0, 0.0]))
    later = ours.state(expm_multiply(-0.8 * ours.generator(), start.vector))
    assert later.density_matrix.diagonal() == pytest.approx(theirs[[0, 10, 5, 15]], abs=1e-10)
    assert ours.green(later, UP, UP.T, Z) == pytest.approx(
        qutip_green(odd, theirs, a, tiers), abs=1e-7
    )


def currents(hierarchy, state):
    """Returns each bath's current, by the manual's formula."""
    flat = operators().reshape(2, 4, 4)
    total = sum(
        index.coupling @ [np.trace(a.T @ state[(number,)]) for a in flat]
        for number, index in enumerate(hierarchy.indices)
        if index.sign == "-"
    )
    return 2 * total.imag


def test_the_first_tier_gives_qutips_rate_of_filling(both):
    ours, (even, *_) = both
    theirs = np.zeros(even.shape[0], dtype=complex)
    theirs[0] = 1
    rate = (even @ expm_multiply(0.5 * even, theirs))[:16:5] @ [0, 1, 1, 2]
    empty = ours.product_state(np.diag([1, 0, 0, 0]))
    later = ours.state(expm_multiply(-0.5 * ours.generator(), empty.vector))
    assert currents(ours, later) == pytest.approx([rate.real], abs=1e-10)


def test_the_labels_are_all_sets_that_the_charges_allow():
    """With 2 modes for each spin and sign, only pairs of one species vanish at level 2."""
    hierarchy = Hierarchy(hubbard(2.0), METAL, 0.5, level=2, pade_order=1)
    tiers = np.bincount([len(label) for label in hierarchy.labels])
    assert tiers.tolist() == [1, 8, 28 - 4]
    rates = sorted({round(index.rate.real, 6) for index in hierarchy.indices})
    assert rates == pytest.approx([np.sqrt(12) * 0.5, 3.0])  # the first Padé pole, and the width
    state = hierarchy.steady_state()
    squares = sum(np.linalg.norm(state[label]) ** 2 for label in state.labels)
    assert squares == pytest.approx(np.linalg.norm(state.vector) ** 2)


def test_without_interaction_g_is_exact_and_rho_obeys_wick():
    hierarchy = Hierarchy(hubbard(0.0, mu=0.4), METAL, 0.5)
    state = hierarchy.steady_state()
    exact = 1 / (Z + 0.4 - 0.9 / (Z + 3j))
    assert hierarchy.green(state, UP, UP.T, Z) == pytest.approx(exact, rel=1e-3)
    density = state.density_matrix
    assert density[3, 3] == pytest.approx(np.trace(UP.T @ UP @ density) ** 2, abs=3e-4)


def test_an_even_pair_of_a_nearly_free_spin_precesses():
    """For an atom, <<S-; S+>> = (p_down - p_up) / (z + 2h), where S+ = up† down."""
    hamiltonian = hubbard(2.0, field=0.3)
    hierarchy = Hierarchy(hamiltonian, Bath.lorentzian(1e-4, 3.0), 0.5, level=2)
    weights = expm(-hamiltonian / 0.5).diagonal()
    weights = weights / weights.sum()
    raising = UP.T @ DOWN
    z = np.array([0.0, 0.5j, 1.0])
    found = hierarchy.green(hierarchy.steady_state(), raising.T, raising, z)
    assert found == pytest.approx((weights[2] - weights[1]) / (z + 0.6), rel=2e-3)


def test_the_static_commutator_is_minus_the_derivative_of_the_average():
    def solved(field):
        hierarchy = Hierarchy(hubbard(2.0, field=field), METAL, 0.5, level=2, pade_order=2)
        return hierarchy, hierarchy.steady_state()

    spin = UP.T @ UP - DOWN.T @ DOWN
    slope = np.trace(spin @ solved(1e-4)[1].density_matrix) / 1e-4
    hierarchy, state = solved(0.0)
    assert hierarchy.green(state, spin, spin, 0.0) == pytest.approx(-slope, rel=1e-4)


def test_a_biased_dot_agrees_with_solve_impurity():
    leads = [METAL.at(mu=0.4), Bath.lorentzian(0.1, 2.0).at(mu=-0.4)]
    result = solve_impurity(hubbard(2.0, mu=0.6), leads, 0.5, accuracy=3e-3)
    hierarchy = Hierarchy(hubbard(2.0, mu=0.6), leads, 0.5, accuracy=3e-3)
    state = hierarchy.steady_state()
    assert state.density_matrix == pytest.approx(
        result.details["hierarchy"]["density_matrix"], abs=1e-5
    )
    assert currents(hierarchy, state) == pytest.approx(result.observables["current"], abs=1e-5)


def test_the_state_is_stationary_where_the_solver_uses_detailed_balance():
    bath = Bath.lorentzian(0.1, 3.0)
    result = solve_impurity(hubbard(3.0, mu=1.0), bath, 0.3)
    hierarchy = Hierarchy(hubbard(3.0, mu=1.0), bath, 0.3)
    state = hierarchy.steady_state()
    assert np.abs(hierarchy.generator() @ state.vector).max() < 1e-8
    assert state.density_matrix == pytest.approx(
        result.details["hierarchy"]["density_matrix"], abs=1e-3
    )
    found = hierarchy.green(state, UP, UP.T, 1j * result.matsubara.omega[:3])
    assert found == pytest.approx(result.matsubara.G[0, :3, 0, 0], abs=2e-3)


def test_a_spin_too_slow_for_the_generator_stays_thermal_and_is_reported():
    hamiltonian = hubbard(8.0, field=0.05)
    hierarchy = Hierarchy(hamiltonian, Bath.lorentzian(0.01, 1.0), 0.1, cap=5)
    populations = hierarchy.steady_state().density_matrix.diagonal().real
    assert populations[1] / populations[2] == pytest.approx(np.exp(1.0), rel=1e-2)
    with pytest.warns(RuntimeWarning, match="relaxes too slowly"):
        hierarchy.generator()


def test_the_static_response_of_a_slow_spin_is_reported_as_doubtful():
    spin = UP.T @ UP - DOWN.T @ DOWN
    hierarchy = Hierarchy(hubbard(8.0), Bath.lorentzian(0.01, 1.0), 0.1)
    hierarchy.green(hierarchy.steady_state(), spin, spin, 1j)
    with pytest.warns(RuntimeWarning, match="ratio of slow rates"):
        hierarchy.green(hierarchy.steady_state(), spin, spin, 0.0)


@needs_mpi
def test_ranks_that_share_the_rows_each_get_the_serial_hierarchy():
    script = """
import numpy as np
from mpi4py import MPI
import heom_mpi as hm
given = (hm.hubbard(2.0, mu=0.5), hm.Bath.lorentzian(0.3, 3.0), 0.5)
shared = hm.Hierarchy(*given, cap=7, comm=MPI.COMM_WORLD, ranks_per_group=2)
if MPI.COMM_WORLD.rank == 1:
    a = hm.operators()[0, 0]
    found = [h.green(h.steady_state(), a, a.T, 1j) for h in (shared, hm.Hierarchy(*given, cap=7))]
    print(abs(found[0] - found[1]))
"""
    done = command(program=[sys.executable, write("a.py", script)], ranks=2)
    assert float(done.stdout) < 1e-6


def pair_average(hierarchy, state):
    """Returns sum_jk c_j c_k rho_jk for spin up, which is the same in any basis of the modes."""
    minus, plus = (
        [
            (number, index.coupling[0, 0])
            for number, index in enumerate(hierarchy.indices)
            if index.sign == sign and index.flavours == (0,)
        ]
        for sign in "-+"
    )
    return sum(c * d * state[j, k] for j, c in minus for k, d in plus)


@needs_compiler
@pytest.mark.parametrize("mu", [1.0, 0.4])
def test_a_selection_agrees_with_the_whole_hierarchy(mu):
    whole = Hierarchy(hubbard(2.0, mu=mu), METAL, 0.5, cap=12)
    selected = Hierarchy(hubbard(2.0, mu=mu), METAL, 0.5, truncation="effect")
    assert selected.is_selection and not whole.is_selection
    exact, state = whole.steady_state(), selected.steady_state()
    assert np.abs(selected.generator() @ state.vector).max() < 1e-8
    assert state.density_matrix == pytest.approx(exact.density_matrix, abs=1e-3)
    wanted = pair_average(whole, exact)
    assert pair_average(selected, state) == pytest.approx(wanted, abs=0.02 * abs(wanted).max())
    correlated = DOWN.T @ DOWN @ UP
    z = np.array([1.5j, 1 + 0.5j])
    for a in (correlated, DOWN.T @ UP, UP.T @ UP):
        assert selected.green(state, a, a.T, z) == pytest.approx(
            whole.green(exact, a, a.T, z), abs=2e-3
        )
    with pytest.raises(InputError, match='truncation="weight"'):
        selected.product_state(np.eye(4) / 4)
    state.vector[np.argmax(np.abs(state.vector))] += 0.1
    with pytest.raises(InputError, match='truncation="weight"'):
        selected.green(state, UP, UP.T, 1j)


@pytest.fixture(scope="module")
def small():
    return Hierarchy(hubbard(2.0), METAL, 0.5, level=2, pade_order=1)


def test_a_function_that_a_charge_forbids_is_zero_in_any_shape(small):
    state = small.steady_state()
    assert small.green(state, UP, DOWN.T, Z).tolist() == [[0, 0], [0, 0]]
    assert small.green(state, UP, 0 * UP, 1j) == 0
    assert small.green(state, UP, UP.T, []).shape == (0,)


SPIN_ALONG_X = np.array([[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 0]]) / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h, s: h.product_state(SPIN_ALONG_X), "conserved charge"),
        (lambda h, s: h.product_state(np.eye(4)), "trace 1"),
        (lambda h, s: h.product_state(np.eye(2) / 2), "Hamiltonian's size"),
        (lambda h, s: h.product_state(np.triu(np.ones((4, 4))) / 4), "not Hermitian"),
        (lambda h, s: h.state(s.vector[1:]), "must have the shape"),
        (lambda h, s: h.state(np.nan * s.vector), "NaN"),
        (lambda h, s: s.ado((0, 0)), "distinct indices"),
        (lambda h, s: s.ado((8,)), "from 0 to 7"),
        (lambda h, s: s.ado(1), "tuple of whole numbers"),
        (lambda h, s: s.ado((0, 1, 2)), "has dropped"),
        (lambda h, s: h.green(s.vector, UP, UP.T, 1j), "from this hierarchy"),
        (lambda h, s: h.green(s, UP, UP.T @ UP, 1j), "both odd"),
        (lambda h, s: h.green(s, UP, np.eye(2), 1j), "Hamiltonian's size"),
        (lambda h, s: h.green(s, UP, UP.T, -1j), "below the real axis"),
        (lambda h, s: h.green(s, UP, UP.T, "w"), "array of numbers"),
        (lambda h, s: h.green(s, UP, UP.T, range(10**9)), "at most"),
        (lambda h, s: Hierarchy(hubbard(2.0), "metal", 0.5), "must be a Bath"),
        (lambda h, s: Hierarchy(hubbard(2.0), METAL, 0.5, level=2, cap=3), "only one"),
        (lambda h, s: Hierarchy(hubbard(2.0), METAL, 0.5, cap=10, max_unknowns=50), "the limit"),
        (lambda h, s: Hierarchy(hubbard(2.0), METAL, 0.5, comm=2), "communicator"),
    ],
)
def test_bad_input_is_refused(small, call, message):
    with pytest.raises(InputError, match=message):
        call(small, small.steady_state())


def test_the_manuals_example_prints_what_the_page_says(capsys):
    page = (Path(__file__).parents[1] / "docs" / "hierarchy.md").read_text("utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    exec(code, {})
    printed = capsys.readouterr().out.splitlines()
    assert printed and printed == re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
