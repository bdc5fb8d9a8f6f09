"""How ranks are grouped."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heom_mpi.frequencies.methods import faster_method
from heom_mpi.impurity.costs import Workload
from heom_mpi.impurity.memory import Machine, Size
from heom_mpi.impurity.problem import Settings
from heom_mpi.matrix.passes import Passes, Plan


def group_size(ranks, unknowns, channels=1, memory=1e12, **keys):
    machine = Machine(ranks=ranks, bytes_per_rank=memory, shares_rows=True)
    size, settings = Size.of_counted(unknowns, 25), Settings(**keys)
    return machine.group_size(size, settings, Workload.of_solve(channels, settings))


@given(st.integers(1, 128), st.integers(2, 7), st.integers(1, 6))
def test_groups_divide_the_ranks_and_grow_with_the_problem(ranks, digits, channels):
    small, large = (group_size(ranks, 10**n, channels) for n in (digits, digits + 1))
    assert ranks % small == 0 and small <= large


@pytest.mark.parametrize(("unknowns", "expected"), [(100, 1), (10**8, 128)])
def test_a_tiny_generator_is_not_shared_and_a_huge_one_by_all(unknowns, expected):
    assert group_size(128, unknowns) == expected


def test_separate_points_are_scattered_unless_memory_is_short():
    assert group_size(32, 10**6, method="ksp") < 32
    assert group_size(32, 10**6, memory=3.6e8, method="ksp") == 32


@given(st.lists(st.integers(1, 200), min_size=1, max_size=24), st.sampled_from([2, 3, 8, 64]))
def test_no_team_waits_longer_than_the_shortest_solve_of_the_busiest(lengths, ranks):
    plan, lengths = Plan.of(lengths, Passes(1e6), ranks, [1]), np.array(lengths)
    loads = np.bincount(plan.teams, lengths, ranks)
    assert loads.max() - loads.min() <= lengths[plan.teams == loads.argmax()].min()


def test_a_solve_that_would_keep_the_others_waiting_is_shared():
    plan = Plan.of([10, 10, 500, 10, 10], Passes(1e6), 4, [1, 2, 4])
    assert (plan.teams < 0).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize(
    ("coldness", "ranks", "expected"),
    [
        (20, 1, "shifted"),
        (20, 16, "shifted"),
        (5000, 1, "projection"),
        (500, 1, "shifted"),
        (500, 192, "projection"),
    ],
)
def test_points_win_in_the_cold_and_on_many_ranks(coldness, ranks, expected):
    assert faster_method(1e6, coldness, False, ranks, 1e9) == expected
