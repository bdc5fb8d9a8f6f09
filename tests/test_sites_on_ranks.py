"""The sites of a cell, scattered over parties of ranks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.commands import command, needs_mpi
from support.crystals import checkerboard, config_file

import heom_mpi
from heom_mpi.impurity.memory import Machine, Size
from heom_mpi.impurity.problem import Settings
from heom_mpi.solve.parties import Party, fastest_parties

TWO_SITES = {"sites": [[1], [2]]}


def parties(unknowns, ranks, memory=1e12, **keys):
    sizes = [Size.of_counted(each, 20) for each in unknowns]
    return fastest_parties(sizes, Machine(ranks, memory, True), Settings(**keys))


@given(st.lists(st.integers(1, 10**7), min_size=2, max_size=6), st.integers(1, 20))
def test_every_site_and_every_rank_is_in_one_party(unknowns, ranks):
    found = parties(unknowns, ranks)
    assert sorted(site for party in found for site in party.sites) == list(range(len(unknowns)))
    assert sum(party.ranks for party in found) == ranks and all(party.sites for party in found)


def test_the_parties_follow_the_work_and_the_memory():
    together = [Party(2, (0, 1))]
    assert parties([10**5] * 2, 2) == [Party(1, (0,)), Party(1, (1,))]
    assert parties([10**6, 10**3], 2) == together
    assert parties([3 * 10**5, 10**5], 8)[0].ranks in range(5, 8)
    assert parties([10**6] * 2, 2, memory=2e9) == together
    assert parties([10**5] * 2, 2, ranks_per_group=2) == together


@needs_mpi
@pytest.mark.parametrize(
    ("ranks", "keys"),
    [
        (2, {"cell_filling": 1.7, "double_counting": "fll", "double_counting_from": "impurity"}),
        (3, {"mu": 1.0, "double_counting": 0.0}),
    ],
)
def test_scattered_sites_have_the_digits_of_one_rank(ranks, keys):
    config = config_file(checkerboard(0.7), TWO_SITES, U=1.0, temperature=1.0, **keys)
    words = ["run", config, "--set=solver.accuracy=3e-2"]
    command(*words, "-o", "one.h5")
    said = command(*words, "-v", "-o", "more.h5", ranks=ranks).stdout
    one, more = heom_mpi.load("one.h5"), heom_mpi.load("more.h5")
    assert "scattering the impurities" in said
    assert said.count("- solving") >= 2 * len(more.history["iteration"])
    assert np.count_nonzero(more.details["timing"]["krylov_iterations"]) >= 2
    for alone, shared in zip(one.sites, more.sites, strict=True):
        np.testing.assert_allclose(shared.matsubara.G, alone.matsubara.G, atol=1e-7)


@needs_mpi
def test_the_time_limit_reaches_every_party():
    extra = "solver.max_minutes = 0.15"
    config = config_file(checkerboard(1.0), TWO_SITES, extra, U=4.0, mu=1.2, double_counting=0.0)
    done = command("run", config, "--set=solver.accuracy=1e-7", ranks=2, expect=3)
    assert "max_minutes" in done.stdout + done.stderr and len(heom_mpi.load("a.h5").sites) == 2
