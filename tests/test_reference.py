"""The Gaussian reference of a selected hierarchy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve
from support.models import generator, three_peak_bath

from heom_mpi import hubbard, solve_impurity
from heom_mpi.heom.hierarchy.generator import Parameters
from heom_mpi.heom.hierarchy.index_rule import IndexRule
from heom_mpi.heom.hierarchy.orbits import SLOTS, Orbits, Relabellings
from heom_mpi.heom.hierarchy.system import System
from heom_mpi.heom.selection import selector
from heom_mpi.heom.selection.reference import pair_averages
from heom_mpi.linalg import compiled
from heom_mpi.parallel.group import ALONE
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.modes import thermal_modes
from heom_mpi.physics.bath.pade import PadeFermi
from heom_mpi.physics.model.charges import Charges
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.symmetry import symmetries

pytestmark = pytest.mark.skipif(not compiled.is_built(), reason="needs the compiled search")

MODEL, BLOCKS = LocalModel.checked(hubbard(2.0, mu=0.6, field=0.2)), ((0,), (1,))
LORENTZIAN = Lorentzians(np.array([0.3 - 1.5j]), np.ones((1, 1, 1)) + 0j)
BATHS = [thermal_modes(LORENTZIAN, PadeFermi.of_order(1, 0.4))] * 2
EVERYTHING = IndexRule.by_level(BLOCKS, [2, 2], 8)


def whole(change, reference):
    """The system of all unknowns in a sector, and its generator with the trace pinned."""
    sector = generator(MODEL, Charges.of(MODEL, BLOCKS), BATHS, EVERYTHING, change)[0].sector
    keys = sector.keys_at(np.arange(len(sector)))
    keys = np.insert(keys, [sector.slots] * (SLOTS - sector.slots), 0, axis=1)
    group = Relabellings(EVERYTHING, symmetries(MODEL)[:1])
    system = System(Orbits(group, group.distinct(keys)))
    parameters = Parameters.of(MODEL.hamiltonian, BATHS, EVERYTHING, reference)
    return system, system.generator(parameters, ALONE, 1.0, [np.eye(4)])


def steady_state(reference):
    system, matrix = whole([0, 0], reference)
    return system, spsolve(matrix.to_csr(), system.at_tier_zero(np.eye(4) / 4, system.span()))


def green(reference):
    (states, state), (system, matrix) = steady_state(reference), whole([1, 0], reference)
    a, span = MODEL.annihilators[0], system.span()
    source = states.action(a.T, (1, 1), system.keys(span)) @ state
    shifted = matrix.to_csr().toarray() + (0.5 - 0.3j) * np.eye(len(source))
    return states.operator(state), system.probe(a, span) @ np.linalg.solve(shifted, source)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_a_whole_hierarchy_gives_the_same_with_any_reference(seed):
    reference = tuple(np.random.default_rng(seed).normal(size=(2, 2, 2, 2)) @ [1, 1j])
    for found, expected in zip(green(reference), green(()), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    matrix = whole([1, 0], reference)[1]
    assert abs(matrix.to_csr() - whole([1, 0], ())[1].to_csr()).max() > 0.1
    assert abs(matrix.transposed().to_csr() - matrix.to_csr().T).max() < 1e-12


def test_about_its_own_pair_averages_level_two_has_no_trace():
    def largest_trace(reference):
        system, state = steady_state(reference)
        keys = system.keys(system.span())
        diagonal = (np.count_nonzero(keys[:, :-1], axis=1) == 2) & (keys[:, -1] % 5 == 0)
        operators = np.unique(keys[diagonal, :2], axis=0, return_inverse=True)[1].ravel()
        return max(abs(state[diagonal][operators == each].sum()) for each in set(operators))

    system, state = steady_state(())
    averages = pair_averages(
        BATHS, EVERYTHING, system.first_tier_averages(state, MODEL.annihilators)
    )
    assert largest_trace(averages) < 1e-10 < 1e-2 < largest_trace(())


def test_averages_that_break_particle_hole_symmetry_spoil_nothing(monkeypatch):
    """Rounding gives them such a part. The double occupancy is that of CT-HYB."""

    def disturbed(*arguments):
        return tuple(pairs + 0.05 * np.eye(len(pairs)) for pairs in pair_averages(*arguments))

    monkeypatch.setattr(selector, "pair_averages", disturbed)
    result = solve_impurity(hubbard(4.0), three_peak_bath(), 0.05, truncation="effect")
    assert result.converged
    assert result.observables["double_occupancy"] == pytest.approx(0.07636, abs=3e-4)
