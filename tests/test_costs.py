"""How ranks are grouped, which method they use, and what their memory allows."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import heom_mpi
from heom_mpi.heom.frequencies.methods import Workload
from heom_mpi.heom.frequencies.projection import Projection
from heom_mpi.heom.impurity.memory import Machine, Size, TooLarge
from heom_mpi.heom.impurity.problem import Settings

SIZES = st.sampled_from([lambda n: Size.of_counted(n, 25), lambda n: Size.of_listed(n, n)])


def node(ranks, memory, own_limit=float("inf")):
    return Machine.of([("node", memory, own_limit)] * ranks, shares_rows=True)


@given(SIZES, st.integers(1, 128), st.integers(100, 10**7))
def test_with_enough_memory_every_rank_holds_the_generator(size_of, ranks, unknowns):
    assert node(ranks, 1e14).group_size(size_of(unknowns), Settings()) == 1


@given(SIZES, st.sampled_from([2, 4, 6, 12, 64]), st.integers(10**5, 10**7), st.data())
def test_rows_are_shared_by_the_fewest_ranks_that_fit(size_of, ranks, unknowns, data):
    machine, size = node(ranks, 1e14), size_of(unknowns)
    group = data.draw(st.sampled_from(machine.group_sizes(Settings())))
    just_enough = size.bytes_per_rank(group, ranks) / 1e9 + 1e-9
    assert machine.group_size(size, Settings(memory_gb=just_enough)) == group
    with pytest.raises(TooLarge):
        machine.group_size(size, Settings(memory_gb=0.99 * size.bytes_per_rank(ranks, ranks) / 1e9))


@given(st.integers(1, 64), st.floats(0.3e9, 8e9))
def test_a_selection_may_grow_exactly_as_far_as_it_fits(ranks, memory):
    machine = node(ranks, ranks * memory)
    most = machine.most_orbits(Settings())
    assert machine.group_size(Size.of_listed(0, most - 1), Settings()) == ranks
    with pytest.raises(TooLarge):
        machine.group_size(Size.of_listed(0, 1.001 * most + 2), Settings())


def test_rank_0_draws_on_its_nodes_memory_unless_it_has_a_limit_of_its_own():
    size = Size.of_listed(0, 10**6)
    pooled, alone = node(16, 32e9), node(16, 32e9, own_limit=2e9)
    assert pooled.limit(Settings()) == alone.limit(Settings())
    assert pooled.need(size, 1, Settings()) < alone.need(size, 1, Settings())


def method(coldness=50, groups=1, channels=1, most_points=96, **keys):
    problem = SimpleNamespace(temperature=1 / coldness, energy_scale=1.0, reach=10.0)
    sizes = {"entries": 1e7, "channels": channels, "groups": groups, "most_points": most_points}
    return Workload(problem=problem, real=False, **sizes, **keys).faster_method


def test_points_win_on_many_ranks_in_the_cold_and_for_detailed_balance_if_they_fit():
    assert method() == "shifted"
    for keys in ({"groups": 16}, {"coldness": 5000}, {"with_balance": True}):
        assert method(**keys) == "projection"
        assert method(**keys, most_points=8) == "shifted"


@given(st.floats(2, 1e4), st.integers(1, 64), st.booleans())
def test_more_ranks_never_send_one_curve_back_to_lanczos(coldness, groups, on_real_axis):
    chosen = [method(coldness, count, on_real_axis=on_real_axis) for count in (groups, 2 * groups)]
    assert chosen != ["projection", "shifted"]


def test_a_projection_takes_no_more_points_than_fit_and_stays_right(monkeypatch):
    take, counts = Projection._take, []

    def counted(self, space, numbers, points):
        counts.append(len(self.solved) + len(points))
        return take(self, space, numbers, points)

    def solve():
        counts.clear()
        keys = {"cap": 7, "frequencies": 8, "method": "projection", "residual": 1e-7}
        bath = heom_mpi.Bath.lorentzian(0.5, 2.0)
        return heom_mpi.solve_impurity(heom_mpi.hubbard(3.0, mu=1.0), bath, 0.1, **keys)

    monkeypatch.setattr(Projection, "_take", counted)
    free = solve()
    assert max(counts) > 12
    monkeypatch.setattr(Size, "most_points", lambda *_: 12)
    cramped = solve()
    assert max(counts) == 12
    np.testing.assert_allclose(cramped.matsubara.G, free.matsubara.G, atol=1e-5)
