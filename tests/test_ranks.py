"""Runs on different numbers of ranks agree within their errors, and one on the same repeats."""

import pickle
import re
import sys
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from support.commands import command, needs_mpi, solved, write
from support.crystals import NO_SYMMETRY, SQUARE, direct_sum, write_model

import heom_mpi

pytestmark = needs_mpi

ONE_ORBITAL = """
model = {U = 3.0, mu = 0.9, temperature = 0.25}
lattice.kind = "bethe"
solver = {accuracy = 4e-3, frequencies = 32}
"""
TWO_ORBITALS = """
model = {orbitals = 2, U = 2.0, J = 0.3, mu = 1.2, temperature = 0.4}
lattice.kind = "bethe"
solver = {accuracy = 1e-2, frequencies = 16}
"""
# The moment relaxes so slowly that detailed balance must fix it.
LOCAL_MOMENT = """
model = {U = 6.0, mu = 2.8, field = 0.05, temperature = 0.3}
bath = {gamma = 0.1, width = 1.0}
solver = {accuracy = 1e-2, frequencies = 8}
"""
CONFIGS = {"by weight": ONE_ORBITAL, "by effect": TWO_ORBITALS, "detailed balance": LOCAL_MOMENT}


@cache
def alone(name):
    return heom_mpi.run(tomllib.loads(CONFIGS[name]))


def assert_agree(result, other):
    """Each is within its error of the truth, so they differ by less than the errors' sum."""
    assert result.converged and other.converged
    difference = np.abs(result.matsubara.G - other.matsubara.G)
    assert (difference <= result.error["G"] + other.error["G"])[:, :8].all()
    for name in ("filling", "double_occupancy", "magnetization"):
        difference = np.abs(result.observables[name] - other.observables[name])
        assert np.all(difference <= result.error[name] + other.error[name] + 1e-12)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "ranks", "group", "method"),
    [
        ("by weight", 2, None, "auto"),
        ("by effect", 2, None, "auto"),
        ("by effect", 2, 2, "auto"),
        ("detailed balance", 3, None, "projection"),
        ("detailed balance", 4, 2, "projection"),
        ("detailed balance", 3, 3, "shifted"),
        slow("by effect", 4, 2, "projection"),
        slow("detailed balance", 6, 3, "ksp"),
        slow("by effect", 3, 3, "ksp"),
        slow("by effect", 8, None, "auto"),
    ],
)
def test_runs_on_other_ranks_agree_within_their_errors(name, ranks, group, method):
    keys = [f"--set=solver.method={method}"]
    if method == "ksp":  # its curve has only the points' values, and eight fix no atomic lines
        keys.append("--set=solver.frequencies=16")
    if group:
        keys.append(f"--set=solver.ranks_per_group={group}")
    result = solved(write("a.toml", CONFIGS[name]), *keys, ranks=ranks)
    assert_agree(result, alone(name))
    assert result.details["hierarchy"]["ranks_per_group"] == (group or 1)
    assert method in ("auto", result.details["hierarchy"]["method"])
    if name == "by effect":
        assert (result.details["timing"]["seconds"]["selection"] > 0).all()


@pytest.mark.parametrize("name", ["detailed balance", slow("by effect")])
def test_a_run_repeats_bit_for_bit_whichever_ranks_take_its_tasks(name):
    script = """
import pickle, time
from mpi4py import MPI
import heom_mpi
from heom_mpi.parallel.scheduler import Scheduler
timed, results = Scheduler._timed, []
for late in (1, 2):
    def delayed(self, task):
        time.sleep(0.03 if self.ranks.rank == late else 0)
        return timed(self, task)
    Scheduler._timed = delayed
    results.append(heom_mpi.run("a.toml", comm=MPI.COMM_WORLD))
if MPI.COMM_WORLD.rank == 0:
    with open("results", "wb") as file:
        pickle.dump(results, file)
"""
    write("a.toml", CONFIGS[name].replace("solver = {", 'solver = {method = "projection", '))
    command(program=[sys.executable, "-m", "mpi4py", write("a.py", script)], ranks=3)
    first, second = pickle.loads(Path("results").read_bytes())
    tasks = [result.details["timing"]["tasks"] for result in (first, second)]
    assert tasks[0].sum() == tasks[1].sum() and tasks[0].tolist() != tasks[1].tolist()
    for part in ("omega", "G", "Sigma"):
        np.testing.assert_array_equal(getattr(first, part), getattr(second, part))
    np.testing.assert_array_equal(first.error["G"], second.error["G"])


@pytest.mark.parametrize("method", ["projection", "ksp"])
def test_the_points_are_scattered_and_petscs_bicgstab_solves_them_on_every_rank(method):
    """Each rank prints into its own file. Only rank 0 has a steady state to solve."""
    config = """
    model = {U = 3.0, mu = 1.0, temperature = 0.3}
    bath = {gamma = 0.5, width = 2.0}
    solver = {cap = 8, frequencies = 24}
    """
    wrapper = 'exec "$@" >"rank-${OMPI_COMM_WORLD_RANK:-$PMI_RANK}"'
    program = ["bash", "-c", wrapper, "bash", sys.executable, "-m", "heom_mpi"]
    words = [write("a.toml", config), f"--set=solver.method={method}"]
    options = {"PETSC_OPTIONS": "-ksp_converged_reason -ksp_view"}
    result = solved(*words, program=program, ranks=3, environment=options)
    timing = result.details["timing"]
    assert result.details["hierarchy"]["ranks_per_group"] == 1
    assert (timing["tasks"] > 0).all() and (timing["seconds"]["frequencies"] > 0).all()
    for rank, iterations in enumerate(timing["krylov_iterations"]):
        printed = Path(f"rank-{rank}").read_text()
        assert set(re.findall(r"KSP Object: 1 MPI.*\n +type: (\w+)", printed)) == {"bcgs"}
        counts = re.findall(r"converged due to CONVERGED_RTOL iterations (\d+)", printed)
        # The solves of a pair share their iterations, which count for both.
        assert 0 < sum(map(int, counts)) <= iterations <= 2 * sum(map(int, counts))


@pytest.mark.parametrize(("model", "task"), [(SQUARE, "_binned"), (NO_SYMMETRY, "_means")])
def test_the_ranks_share_the_sum_over_k(model, task):
    script = """
import sys
from heom_mpi.app.cli.main import main
from heom_mpi.physics.lattice import k_grids
from heom_mpi.parallel.scheduler import Scheduler
k_grids.WORTH_SHARING, timed = 1, Scheduler._timed
def told(self, task):
    if self.ranks.rank == 1: print(repr(task.arguments[0])[:60], file=open("tasks", "a"))
    return timed(self, task)
Scheduler._timed = told
sys.exit(main())
"""
    config = f"""
    model = {{U = 0.0, mu = 0.3, temperature = 0.4, orbitals = {len(model[1, 0, 0])}}}
    lattice = {{kind = "wannier90", file = "{write_model(model)}"}}
    solver = {{accuracy = 2e-2, frequencies = 8}}
    """
    result = solved(write("a.toml", config), program=[sys.executable, "-c", script], ranks=2)
    z = 0.3 + 1j * np.pi * 0.4
    found = result.matsubara.G[0, 0]
    np.testing.assert_allclose(found, direct_sum(model, [z * np.eye(len(found))])[0], atol=2e-3)
    assert task in Path("tasks").read_text()


def test_the_ranks_share_the_fits_of_different_baths():
    config = write("a.toml", ONE_ORBITAL.replace("mu = 0.9", "mu = 0.9, field = 0.2"))
    result = solved(config, ranks=2)
    assert_agree(result, heom_mpi.run(config))
    assert (result.details["timing"]["seconds"]["fit"] > 0).all()


def test_the_last_solve_keeps_the_selection():
    script = """
import sys
from heom_mpi.app.cli.main import main
from heom_mpi.heom.selection import selector
from heom_mpi.heom.solve.solver import ImpuritySolver
selector.MOVED = -1  # every bath has moved too far
solve, grow = ImpuritySolver.choose_unknowns, selector.run_round
def told(*given, **keys):
    print("final" if keys["frozen"] else "ordinary")
    return solve(*given, **keys)
ImpuritySolver.choose_unknowns = told
selector.run_round = lambda *given: print("round") or grow(*given)
sys.exit(main())
"""
    words = ["run", write("a.toml", TWO_ORBITALS), "--set=dmft.max_iterations=3"]
    lines = command(*words, program=[sys.executable, write("a.py", script)], expect=3).stdout
    events = [line for line in lines.splitlines() if line in ("final", "ordinary", "round")]
    assert events.count("round") > events.count("ordinary") and events[-1] == "final"


def test_large_messages_travel_in_pieces():
    script = """
import numpy as np
from mpi4py import MPI
from heom_mpi.parallel import group
group.PIECE_BYTES = 100
class Limited(MPI.Intracomm):
    def Bcast(self, buffer, *rest):
        assert buffer.nbytes <= 100
        super().Bcast(buffer, *rest)
    def Alltoallv(self, out, back):
        assert max(out[0].nbytes, back[0].nbytes) <= 100
        super().Alltoallv(out, back)
    Allgatherv = None
comm = Limited(MPI.COMM_WORLD)
def rows(rank): return np.arange(80.0 * rank).reshape(-1, 2) + 1000 * rank
def owners(rows): return rows[:, 0].astype(int) ** 2 % 3
everything, together = np.vstack([rows(rank) for rank in range(3)]), group.Group(comm)
assert np.array_equal(together.whole(rows(comm.rank)), everything)
(mine,) = together.routed(owners(rows(comm.rank)), rows(comm.rank))
assert np.array_equal(mine, everything[owners(everything) == comm.rank])
print("arrived")
"""
    program = [sys.executable, "-m", "mpi4py", write("a.py", script)]
    assert command(program=program, ranks=3, timeout=60).stdout.count("arrived") == 3
