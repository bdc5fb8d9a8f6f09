"""The sites of a cell, whose tasks share the waves."""

import numpy as np
import pytest
from support.commands import command, needs_mpi
from support.crystals import checkerboard, config_file

import heom_mpi
from heom_mpi.heom.impurity.memory import Machine
from heom_mpi.parallel.scheduler import Scheduler

TWO_SITES = {"sites": [[1], [2]]}


@pytest.mark.parametrize("has_room", [True, False])
def test_sites_advance_in_the_same_waves_if_a_rank_has_room_for_them(monkeypatch, has_room):
    values_of, sites = Scheduler._values_of, {"steady_state": [], "frequencies": []}

    def recorded(self, wave):
        for stage, found in sites.items():
            if numbers := {task.arguments[0] for task in wave if task.stage == stage}:
                found.append(numbers)
        return values_of(self, wave)

    monkeypatch.setattr(Scheduler, "_values_of", recorded)
    if not has_room:
        monkeypatch.setattr(Machine, "holds_all", lambda *_: False)
    keys = {"U": 1.0, "temperature": 1.0, "mu": 1.0, "double_counting": 0.0}
    assert heom_mpi.run(config_file(checkerboard(0.7), TWO_SITES, **keys)).converged
    for found in sites.values():
        assert found[0] == ({0, 1} if has_room else {0})


@needs_mpi
@pytest.mark.parametrize(
    ("ranks", "keys"),
    [
        (2, {"cell_filling": 1.7, "double_counting": "fll", "double_counting_from": "impurity"}),
        (3, {"mu": 1.0, "double_counting": 0.0}),
    ],
)
def test_sites_on_several_ranks_agree_with_those_on_one(ranks, keys):
    config = config_file(checkerboard(0.7), TWO_SITES, U=1.0, temperature=1.0, **keys)
    command("run", config, "-o", "more.h5", ranks=ranks)
    one, more = heom_mpi.run(config), heom_mpi.load("more.h5")
    assert np.count_nonzero(more.details["timing"]["krylov_iterations"]) >= 2
    for alone, shared in zip(one.sites, more.sites, strict=True):
        difference = np.abs(shared.matsubara.G - alone.matsubara.G)
        assert (difference <= shared.error["G"] + alone.error["G"])[:, :8].all()


@needs_mpi
def test_the_time_limit_reaches_every_rank():
    extra = "solver.max_minutes = 0.15"
    config = config_file(checkerboard(1.0), TWO_SITES, extra, U=4.0, mu=1.2, double_counting=0.0)
    done = command("run", config, "--set=solver.accuracy=1e-7", ranks=2, expect=3)
    assert "max_minutes" in done.stdout + done.stderr and len(heom_mpi.load("a.h5").sites) == 2
