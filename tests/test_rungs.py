"""A run's path through its rungs: how far it steps, and what must not disturb it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heom_mpi import hubbard
from heom_mpi.accuracy import sources
from heom_mpi.accuracy.budget import SOURCES, Budget, Scales, combined
from heom_mpi.accuracy.ladder import Ladder
from heom_mpi.accuracy.targets import Target
from heom_mpi.accuracy.tolerances import Resolution, fit_baths
from heom_mpi.heom.impurity.problem import Problem, Settings
from heom_mpi.heom.solve.session import with_solver
from heom_mpi.heom.truncation.effect import ByEffect
from heom_mpi.heom.truncation.weight import ByWeight
from heom_mpi.io.config.baths import reservoir
from heom_mpi.linalg import compiled
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.model.local import LocalModel

ACCURACY = 1e-2


def target_of(**parts):
    sizes = dict.fromkeys(SOURCES, 0.0) | parts
    total = float(combined(sizes))
    return Target(key="accuracy", bound=ACCURACY, total=total, settled=total, sizes=sizes)


def snapshot_of(green):
    averages = {"occupations": np.full(2, 0.5), "double_occupancy": np.full(1, 0.1)}
    return {"G": green * np.eye(2)[None], **averages}


def third_rung(difference, refusal=lambda *_: None):
    """Returns the ladder after two rungs whose G differ by so much."""
    ladder = Ladder(rung=(ByEffect(depth=8.0).higher(None),), below=((snapshot_of(difference),),))
    top = [Budget({}, snapshot_of(0.0), 1.0)]
    return ladder.refined(target_of(truncation=0.1, modes=2e-3), [None], top, refusal)


@given(st.floats(0.0, 0.055))
def test_the_third_rung_is_deep_enough_for_the_difference_of_the_first_two(difference):
    (rung,) = third_rung(difference).rung
    assert rung.error([difference, 0.0, 0.0]) + 2e-3 <= ACCURACY
    assert rung.depth == pytest.approx(10.8) or (rung.depth > 10.8 and difference > 0.035)


def test_a_long_step_that_does_not_fit_gives_way_to_a_whole_one():
    assert third_rung(0.05).rung[0].depth > 11
    ladder = third_rung(0.05, lambda _, finer: "too large" if finer.rung[0].depth > 11 else None)
    assert ladder.rung[0].depth == pytest.approx(10.8) and not ladder.obstacle


def test_all_parts_that_precede_a_rung_are_refined_in_one_move():
    target = target_of(truncation=0.1, modes=1.5e-2, k_grid=6e-3, pade=1e-3)
    ladder = Ladder(rung=(ByEffect(depth=8.0),)).refined(target, [None], [], lambda *_: None)
    finer = ladder.resolution
    assert finer.modes < 1 and finer.k_grid < 1 and finer.pade == 1
    assert ladder.rung[0].depth == 8.0 and not ladder.below


@pytest.mark.parametrize(("broken", "gain"), [("filling", 2 / 0.1), ("interaction_energy", 2)])
def test_only_missing_charge_counts_as_an_error_of_mu(monkeypatch, broken, gain):
    """With |G| = 1, an error p of the populations moves G by 2p, or by dmu = 2p / (dn/dmu)."""
    violations = {"filling": 0.0, "interaction_energy": 0.0} | {broken: 1e-3}
    monkeypatch.setattr(sources, "thermal_violations", lambda *_: violations)
    values = snapshot_of(-1j)
    scales = Scales(values, np.ones(1), energy_scale=1.0, repulsion=4.0, compressibility=0.1)
    budget = Budget(dict.fromkeys(["truncation", "relaxation"], scales.errors()), values, 1.0)
    solution = SimpleNamespace(
        problem=SimpleNamespace(in_equilibrium=True),
        truncation=SimpleNamespace(least_error=lambda _: 1.0),
    )
    assert sources.with_unexplained(budget, solution, scales).total == pytest.approx(gain * 1e-3)


@pytest.mark.skipif(not compiled.is_built(), reason="needs the compiled search")
def test_weak_modes_that_come_and_go_leave_a_frozen_selection_as_it_is():
    """The bath has moved since the selection, so its balanced basis is another one."""
    settings = Settings(accuracy=ACCURACY, frequencies=8)
    model = LocalModel.checked(hubbard(4.0, mu=1.0))

    def impurity(left, modes):
        weights = np.array([left, 0.3, 0.7 - left]).reshape(3, 1, 1) + 0j
        peaks = Lorentzians(np.array([-1.5 - 0.6j, -0.3j, 2 - 0.6j]), weights)
        problem = Problem(model, (reservoir([peaks], 2, 0.05, 0.0),))
        return fit_baths(problem, settings, ByEffect(), replace(Resolution(), modes=modes))

    def work(solver):
        chosen = solver.built(impurity(0.25, 1.0), ByEffect(depth=8.0))
        truncated = [
            solver.choose_unknowns([impurity(0.45, modes)], [chosen], frozen=True)
            for modes in (1.0, 0.01, 100.0)
        ]
        return [solver.spectra(solver.steady_states(each))[0] for each in truncated]

    usual, more, fewer = with_solver(None, settings, work)
    counts = [len(each.equations.baths[0]) for each in (usual, more, fewer)]
    assert counts[1] > counts[0] and counts[2] >= counts[0] - 1
    z = np.array([0.05j * np.pi])
    for other in (more, fewer):
        assert other.green(z) == pytest.approx(usual.green(z), abs=5e-4)


@pytest.mark.skipif(not compiled.is_built(), reason="needs the compiled search")
@pytest.mark.parametrize(
    ("width", "cap", "in_loop", "kind"),
    [
        (0.1, 20.0, True, ByEffect),
        (0.1, 5.0, True, ByWeight),
        (0.6, 20.0, True, ByWeight),
        (0.1, 20.0, False, ByWeight),
    ],
)
def test_a_loop_selects_once_its_bath_is_sharp_and_its_next_rung_large(width, cap, in_loop, kind):
    peaks = Lorentzians(np.array([-1.0, 1.0]) - 1j * width, np.full((2, 1, 1), 0.5 + 0j))
    problem = Problem(LocalModel.checked(hubbard(4.0, mu=1.0)), (reservoir([peaks], 2, 0.05, 0.0),))
    impurity = fit_baths(problem, Settings(), ByWeight(), Resolution(), feeds_lattice=in_loop)
    ladder = Ladder(rung=(ByWeight(depth=cap),), below=((snapshot_of(0.1),),) * 2)
    top = [Budget({}, snapshot_of(0.0), 1.0)]
    ladder = ladder.refined(target_of(truncation=0.1), [impurity], top, lambda *_: None)
    assert type(ladder.rung[0]) is kind
    assert len(ladder.below) == (0 if kind is ByEffect else 3)  # two kinds do not compare


@pytest.mark.skipif(not compiled.is_built(), reason="needs the compiled search")
def test_a_selection_is_kept_until_its_bath_has_moved_or_it_is_outdated():
    """The level lies ten energy scales from mu, and that scale changes by 1% or by 20%."""
    settings = Settings(accuracy=ACCURACY, frequencies=8)
    model = LocalModel.checked(hubbard(11.0, mu=10.0))

    def impurity(weight):
        peak = Lorentzians(np.array([-1j]), np.full((1, 1, 1), weight + 0j))
        problem = Problem(model, (reservoir([peak], 2, 0.2, 0.0),))
        return fit_baths(problem, settings, ByEffect(), Resolution())

    def work(solver):
        first = solver.built(impurity(1.0), ByEffect(depth=8.0))
        tries = [(1.02, first), (1.44, first), (1.02, first.outdated())]
        return first, [solver.built(impurity(weight), start) for weight, start in tries]

    first, later = with_solver(None, settings, work)
    kept = [np.array_equal(t.selection.surroundings, first.selection.surroundings) for t in later]
    assert kept == [True, False, False]
    assert not any(t.selection.is_outdated for t in later)
