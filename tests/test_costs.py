"""How ranks are grouped."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heom_mpi.impurity.costs import Workload
from heom_mpi.impurity.memory import Machine, Size
from heom_mpi.impurity.problem import Settings


def group_size(ranks, unknowns, channels=1, memory=1e12, **keys):
    machine = Machine(ranks=ranks, bytes_per_rank=memory, shares_rows=True)
    size, settings = Size(unknowns=unknowns, entries=25 * unknowns), Settings(**keys)
    return machine.group_size(size, settings, Workload.of_solve(channels, settings))


@given(st.integers(1, 128), st.integers(2, 7), st.integers(1, 6))
def test_groups_divide_the_ranks_and_grow_with_the_problem(ranks, digits, channels):
    small, large = (group_size(ranks, 10**n, channels) for n in (digits, digits + 1))
    assert ranks % small == 0 and small <= large


@pytest.mark.parametrize(("unknowns", "expected"), [(100, 1), (10**8, 128)])
def test_a_tiny_generator_is_not_shared_and_a_huge_one_by_all(unknowns, expected):
    assert group_size(128, unknowns) == expected


def test_separate_points_are_scattered_unless_memory_is_short():
    assert group_size(4, 10**6, method="ksp") == 1
    assert group_size(4, 10**6, memory=1.5e9, method="ksp") == 4
