"""The step of mu and V_dc: in metals, in gaps, and from an older checkpoint."""

import json
import logging
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit
from support.crystals import CHARGE_TRANSFER, HONEYCOMB, completed, config_of, hamiltonians, solve
from support.exact import assert_within
from support.models import dmft

import heom_mpi as hm
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.refine import Move
from heom_mpi.accuracy.tolerances import Resolution
from heom_mpi.dmft import shells
from heom_mpi.dmft.holding import is_fast, with_holding_decided
from heom_mpi.dmft.mixing import Mixer, Mixing
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.dmft.state import LoopState
from heom_mpi.io.config.calculation import calculation_of
from heom_mpi.io.config.tables import Config
from heom_mpi.io.storage.loop_state import restored
from heom_mpi.physics.bath.smoothing import Mesh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def honeycomb(hopping, level, second):
    """With the levels +-level, and the matrix ``second`` between second neighbours."""
    model = completed(dict.fromkeys([(1, 0, 0), (0, -1, 0), (-1, 1, 0)], second))
    model[0, 0, 0] = np.diag([level, -level])
    return {cell: matrix + hopping * HONEYCOMB.get(cell, 0) for cell, matrix in model.items()}


BAND_INSULATOR = honeycomb(1.2, 0.8, np.diag([0.1, 0]))
HALDANE = honeycomb(1.0, 0.3, np.diag([0.15j, -0.15j]))
# A full site, beside two ligand bands that overlap.
METALLIC_LIGANDS = completed(
    dict.fromkeys([(1, 0, 0), (0, 1, 0)], np.diag([-0.23, -0.5, -0.4])), np.diag([-6.0, 0, 3])
)


def direct_sum(model, filling, temperature):
    """Returns mu, the first function's electrons and the energy."""
    energies, states = np.linalg.eigh(hamiltonians(model, 48))

    def filled(mu):
        return 2 * expit((mu - energies) / temperature) / len(energies)

    mu = brentq(lambda mu: filled(mu).sum() - filling, -5, 5)
    electrons = (np.abs(states[:, 0]) ** 2 * filled(mu)).sum()
    return {"mu": mu, "filling": electrons, "total_energy": (energies * filled(mu)).sum()}


@pytest.mark.parametrize(
    ("model", "sites", "filling", "temperature", "accuracy", "steps"),
    [
        (BAND_INSULATOR, [[1]], 2.0, 0.1, 1e-2, 6),
        (METALLIC_LIGANDS, [[1]], 4.0, 0.3, 5e-3, 4),
        (HALDANE, [[1], [2]], 2.0, 0.05, 1e-2, 10),
        pytest.param(HALDANE, [[1], [2]], 2.0, 0.05, 1e-3, 15, marks=pytest.mark.slow),
    ],
    ids=["a band insulator", "metallic ligands", "a pole of Delta", "that pole, closely"],
)
def test_an_integer_filling_is_the_direct_sum(model, sites, filling, temperature, accuracy, steps):
    keys = {"cell_filling": filling, "temperature": temperature, "double_counting": 0.0}
    result = solve(model, {"sites": sites}, {"accuracy": accuracy, "frequencies": 4}, **keys)
    for name, value in direct_sum(model, filling, temperature).items():
        assert_within(result, name, value)
        assert name == "total_energy" or abs(result.observables[name] - value) < accuracy
    assert len(result.history["mu"]) <= steps


def test_a_double_counting_that_follows_the_impurity_is_that_of_a_fixed_one():
    keys = {"U": 5.0, "temperature": 0.4, "cell_filling": 4.8}
    lattice, solver = {"sites": [[1]]}, {"accuracy": 1e-2, "frequencies": 4}
    formula = {"double_counting": "fll", "double_counting_from": "impurity"}
    own = solve(CHARGE_TRANSFER, lattice, solver, **keys, **formula)
    assert len(own.history["mu"]) < 30
    potential = 5.0 * (own.observables["filling"] - 0.5)
    fixed = solve(CHARGE_TRANSFER, lattice, solver, **keys, double_counting=potential)
    for name in ("mu", "filling"):
        assert_within(own, name, fixed.observables[name], fixed.error[name])


def test_a_metal_solves_one_steady_state_in_an_iteration(monkeypatch):
    """Only a stale slope takes another."""
    measured, measure = [], shells.measured_slope
    monkeypatch.setattr(shells, "measured_slope", lambda *a: measured.append(a) or measure(*a))
    result = dmft(4, 0.2, {"filling": 0.8}, accuracy=3e-3, frequencies=4)
    assert result.converged and 1 <= len(measured) <= 2 and len(result.history["mu"]) <= 12
    assert abs(result.observables["filling"] - 0.8) < 1e-4


def test_the_energies_at_a_filling_move_with_the_zero_of_energy_and_their_errors_do_not():
    """One iteration leaves much of the filling missing."""
    results = []
    for level in (0.0, 10.0):
        hoppings = dict.fromkeys([(1, 0, 0), (0, 1, 0)], np.array([[-0.5]]))
        config = config_of(completed(hoppings, np.array([[level]])), {}, U=2.0, filling=0.8)
        config |= {"solver": {"cap": 7, "frequencies": 4}, "dmft": {"max_iterations": 1}}
        with pytest.warns(RuntimeWarning):
            results.append(hm.run(config))
    low, high = results
    assert abs(low.observables["filling"] - 0.8) > 0.01
    for name in ("kinetic_energy", "total_energy"):
        assert high.observables[name] - low.observables[name] == pytest.approx(8, abs=1e-3)
        assert high.error[name] == pytest.approx(low.error[name], rel=0.05)


def test_the_error_counts_the_filling_that_is_missing():
    with pytest.warns(RuntimeWarning):
        result = dmft(4, 0.2, {"filling": 0.8}, loop={"max_iterations": 1}, cap=9, frequencies=4)
    assert 0.05 < abs(result.observables["filling"] - 0.8) <= result.error["filling"] * (1 + 1e-9)


def test_fast_multiplets_are_soon_no_longer_held(caplog):
    with caplog.at_level(logging.INFO, "heom_mpi"):
        model = {"orbitals": 2, "J": 0.1, "filling": 1.6}
        result = dmft(1, 0.5, model, accuracy=2e-2, frequencies=4)
    assert result.converged
    assert caplog.text.index("no longer held") < caplog.text.index("refining")


@pytest.mark.parametrize(
    ("move", "relaxation", "is_held"),
    [(Move.REFINE, 1e-2, True), (Move.REFINE, 1e-6, False), (Move.ITERATE, 1e-2, False)],
)
def test_a_refinement_holds_the_multiplets_again_if_the_state_is_not_thermal(
    move, relaxation, is_held
):
    ladder = Ladder(rung=(), resolution=Resolution(hold_multiplets=False))
    state = LoopState(
        gamma=np.zeros(0), potentials=Potentials(0.0), searching=True, ladder=ladder, rates=(0.5,)
    )
    solved = SimpleNamespace(
        settings=SimpleNamespace(accuracy=1e-2),
        budget=SimpleNamespace(sizes={"relaxation": relaxation}),
    )
    following = with_holding_decided(state, SimpleNamespace(approximations=[solved]), move)
    assert following.ladder.resolution.hold_multiplets == is_held


def test_one_slow_solve_keeps_the_multiplets_held():
    assert is_fast((0.24, 0.3)) and not is_fast((0.24,))
    assert not is_fast((0.08, *[0.3] * 10)) and not is_fast((0.11,) * 5)


@settings(max_examples=15)
@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5), st.floats(-2, 2))
def test_levels_are_mixed_along_with_the_bath(by_level, by_bath, level):
    """The linear map has its fixed point at the height 1 and the level 3."""
    mesh = Mesh(0.05, reach=15, smoothing=0.3, widest=0.6)
    shape, mixer, mixing = np.exp(-(mesh.omega[:, None] ** 2)), Mixer(mesh, 1), Mixing()
    gamma, level = 1.2 * shape, 3 + level
    for _ in range(12):
        height = gamma.sum() / shape.sum()
        change = (1 + 0.2 * by_level * (level - 3) - height) * shape
        wanted = 3 + by_bath * (height - 1) - 0.5 * (level - 3)
        mixing = mixer.recorded(mixing, gamma, change, 0.0, [level], [wanted])
        gamma, (level,) = mixer.step(mixing)
    assert (height, level) == pytest.approx((1, 3), abs=1e-3)


def test_a_released_checkpoint_keeps_its_mu_and_double_counting():
    """It stored V_dc as its change from that of the bare bands."""
    keys = {"U": 2.0, "cell_filling": 4.8, "double_counting": "fll"}
    config = config_of(CHARGE_TRANSFER, {"sites": [[1]]}, double_counting_from="impurity", **keys)
    calculation = calculation_of(Config.of(config, "config", Path()), print)
    ligands = {"record": "LigandCharge", "of": {"electrons": 3.6, "mu": 1.2, "slope": 0.1}}
    stored = {"gamma": None, "ladder": None, "searching": True, "mu": 1.25, "drifts": [0.3]}
    record = {"record": "LoopState", "of": stored | {"compressibility": 0.4, "ligands": ligands}}
    arrays = {"records": np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)}
    potentials = restored(arrays, calculation.problem, calculation.settings).potentials
    bare = 2.0 * (direct_sum(CHARGE_TRANSFER, 4.8, 0.3)["filling"] - 0.5)
    assert potentials.values == pytest.approx((1.25, bare + 0.3), abs=1e-3)
