"""``solve_impurity(start=...)``: a user's own loop goes on from its last result."""

import sys

import numpy as np
import pytest
from manual.tutorial import steps_of
from support import exact
from support.commands import ROOT, command, needs_mpi, write

import heom_mpi as hm
from heom_mpi.errors import InputError

MODEL = {"U": 3.0, "mu": 1.0, "temperature": 0.3}
BAND = {"kind": "semicircle", "gamma": 0.4, "width": 2.0}


def solve(start=None, model=None, band=None, **solver):
    keys = MODEL | (model or {})
    temperature = keys.pop("temperature")
    bath = hm.Bath.from_config(**BAND | (band or {}))
    return hm.solve_impurity(hm.hubbard(**keys), bath, temperature, start=start, **solver)


def solves(result):
    return len(result.history["rung"])


def iterations(result):
    return result.details["timing"]["krylov_iterations"].sum()


@pytest.fixture(scope="module")
def first():
    return solve()


def test_the_alloy_of_the_manual_converges_at_a_third_of_the_iterations():
    steps = steps_of((ROOT / "docs" / "clients.md").read_text("utf-8"))
    (code,) = (step.code for step in steps if "start=last" in step.code)
    names = {}
    exec(code, names)
    assert names["change"] < 2e-3
    low, high = names["results"].values()
    anew = hm.solve_impurity(names["h"], names["bath"], 0.1, accuracy=2e-3)
    assert solves(high) == 1 and 3 * iterations(high) < iterations(anew)
    exact.assert_within(high, "filling", anew.observables["filling"], anew.error["filling"])
    # Electrons at one level are holes at the other.
    exact.assert_within(low, "filling", 2 - high.observables["filling"], high.error["filling"])


@pytest.mark.parametrize(
    ("model", "band", "keeps_sigma"),
    [({}, {"gamma": 0.40004}, True), ({"mu": 1.005}, {"width": 2.04}, False)],
)
def test_a_near_problem_takes_one_honest_solve(first, model, band, keeps_sigma):
    result = solve(first, model, band)
    assert solves(result) == 1
    assert np.allclose(result.matsubara.Sigma, first.matsubara.Sigma, 0, 2e-6) == keeps_sigma
    exact.assert_honest(exact.impurity(MODEL | model, BAND | band), result)


def test_a_matsubara_loop_follows_a_drift_far_below_the_accuracy():
    """Kept modes would give the same Sigma twice, and so halt a moment that grows slowly."""
    omega = np.pi * 0.3 * (2 * np.arange(200) + 1)

    def hartree(center, start):
        bath = hm.Bath.matsubara(omega, 0.6 / (1j * omega + 2j - center))
        result = hm.solve_impurity(hm.hubbard(0.1, mu=0.3), bath, 0.3, start=start)
        return result, result.matsubara.Sigma[0, -1, 0, 0].real

    def free_occupation(center):
        z = 1j * np.pi * 0.3 * (2 * np.arange(100_000) + 1)
        return 0.5 + 0.6 * (1 / (z + 0.24 - 0.6 / (z + 2j - center))).real.sum()

    earlier, before = hartree(0.5, None)
    later, after = hartree(0.502, earlier)
    assert solves(later) == 1
    drift = 0.1 * (free_occupation(0.502) - free_occupation(0.5))  # U dn, to first order in U
    assert after - before == pytest.approx(drift, rel=0.3)


@pytest.mark.parametrize(
    "changes",
    [
        {"model": {"U": 1.0}},
        {"model": {"temperature": 0.29}},
        {"model": {"field": 1e-4}},
        {"model": {"orbitals": 2, "U": 0.0}},
        {"band": {"gamma": 0.1}},
        {"accuracy": 5e-4},
    ],
)
def test_another_problem_is_solved_as_if_there_were_no_start(first, changes):
    np.testing.assert_allclose(solve(first, **changes).matsubara.G, solve(**changes).matsubara.G)


def test_exponents_with_the_same_delta_but_another_filling_keep_nothing():
    def filling(filled, start):
        bath = hm.Bath.exponents([filled], [2.0], [0.5 - filled], [2.0])
        return hm.solve_impurity(hm.hubbard(1.0), bath, 1.0, start=start)

    exact.assert_within(filling(0.251, filling(0.25, None)), "filling", 2 * 0.251 / 0.5, 1e-6)


def test_many_small_steps_count_as_a_large_one(first):
    result, counts = first, []
    for gamma in (0.42, 0.44, 0.46, 0.48):
        result = solve(result, band={"gamma": gamma})
        counts.append(solves(result))
    assert counts[0] == 1 and max(counts) >= 3


def test_a_cold_moment_that_a_small_field_turns_climbs_its_rungs_again():
    weak = {"gamma": 0.02}
    earlier = solve(None, {"temperature": 0.003, "field": 1e-3}, weak, accuracy=1e-2)
    turned = solve(earlier, {"temperature": 0.003, "field": 3e-4}, weak, accuracy=1e-2)
    assert turned.converged and solves(turned) > 3


@pytest.mark.parametrize("solver", [{}, {"cap": 8}, {"level": 3}, {"truncation": "auto"}])
def test_a_loaded_result_serves_as_well(solver):
    model = {"orbitals": 2, "J": 0.3, "temperature": 1.0} if "truncation" in solver else {}
    keys = solver | {"accuracy": 1e-2}
    earlier = solve(None, model, **keys)
    hm.save(earlier, "earlier.h5")
    later, loaded = (
        solve(start, model, {"gamma": 0.405}, **keys) for start in (earlier, hm.load("earlier.h5"))
    )
    assert solves(later) == solves(loaded) == 1 and loaded.converged
    exact.assert_within(loaded, "filling", later.observables["filling"])


@needs_mpi
def test_each_rank_passes_its_own_result():
    script = """
from mpi4py import MPI
import heom_mpi as hm
result = None
for gamma in (0.4, 0.405, 0.405):
    bath = hm.Bath.from_config(kind="semicircle", gamma=gamma, width=2.0)
    h = hm.hubbard(3.0, mu=1.0)
    result = hm.solve_impurity(h, bath, 0.3, start=result, comm=MPI.COMM_WORLD)
assert len(result.history["rung"]) == 1 and result.converged
hm.save(result, f"{MPI.COMM_WORLD.rank}.h5")
"""
    command(program=[sys.executable, "-m", "mpi4py", write("a.py", script)], ranks=2)
    assert solves(solve(hm.load("1.h5"), band={"gamma": 0.405})) == 1


def test_a_start_that_cannot_serve_is_named():
    with pytest.raises(InputError, match="start must be a Result, not str"):
        solve("earlier.h5")
    with pytest.warns(UserWarning, match="start has no effect"):
        solve(hm.run({"model": MODEL, "bath": BAND}))
