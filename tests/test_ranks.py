"""A run is the same on any number of ranks."""

import sys

import numpy as np
import pytest
from support.commands import command, needs_mpi, solved, write
from support.crystals import NO_SYMMETRY, SQUARE, direct_sum, write_model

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
COLD_IMPURITY = """
model = {U = 3.0, mu = 1.0, temperature = 0.05}
bath = {kind = "semicircle", gamma = 0.6, width = 2.0}
solver = {accuracy = 4e-3, frequencies = 16, method = "projection"}
"""


def assert_same_run(config, counts):
    write("a.toml", config)
    alone = solved("a.toml", ranks=1, name="1.h5")
    for count in counts:
        shared = solved(
            "a.toml",
            f"--set=solver.ranks_per_group={count}",
            ranks=count,
            name=f"{count}.h5",
        )
        assert shared.history["unknowns"].tolist() == alone.history["unknowns"].tolist()
        iterations = [r.details["timing"]["krylov_iterations"][0] for r in (shared, alone)]
        assert iterations[0] == pytest.approx(iterations[1], rel=0.02)
        np.testing.assert_allclose(shared.matsubara.G, alone.matsubara.G, atol=1e-7)
    return shared


@pytest.mark.parametrize("config", [ONE_ORBITAL, TWO_ORBITALS], ids=["by weight", "by effect"])
@pytest.mark.parametrize("counts", [(2, 3), pytest.param((8,), marks=pytest.mark.slow)])
def test_ranks_that_share_every_solve_take_the_same_steps(config, counts):
    assert_same_run(config, counts)


@pytest.mark.parametrize("config", [TWO_ORBITALS, COLD_IMPURITY], ids=["selection", "projection"])
@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_scattered_solves_give_what_one_rank_gives(config, ranks):
    alone = solved(write("a.toml", config), ranks=1, name="1.h5")
    shared = solved("a.toml", ranks=ranks)
    assert shared.history["unknowns"].tolist() == alone.history["unknowns"].tolist()
    assert shared.details["hierarchy"]["method"] == alone.details["hierarchy"]["method"]
    np.testing.assert_allclose(shared.matsubara.G, alone.matsubara.G, atol=1e-7)


@pytest.mark.parametrize("model", [SQUARE, NO_SYMMETRY], ids=["tetrahedra", "a sum of matrices"])
def test_the_ranks_share_the_sum_over_k(model):
    config = f"""
    model = {{U = 0.0, mu = 0.3, temperature = 0.4, orbitals = {len(model[1, 0, 0])}}}
    lattice = {{kind = "wannier90", file = "{write_model(model)}"}}
    solver = {{accuracy = 2e-2, frequencies = 8}}
    """
    result = solved(write("a.toml", config), ranks=2)
    z = 0.3 + 1j * np.pi * 0.4
    found = result.matsubara.G[0, 0]
    np.testing.assert_allclose(found, direct_sum(model, [z * np.eye(len(found))])[0], atol=2e-3)
    assert (result.details["timing"]["seconds"]["lattice"] > 0).all()


def test_the_ranks_share_the_fits_of_different_baths():
    result = assert_same_run(ONE_ORBITAL.replace("mu = 0.9", "mu = 0.9, field = 0.2"), [2])
    assert (result.details["timing"]["seconds"]["fit"] > 0).all()


def test_the_last_solve_keeps_the_selection():
    script = """
import sys
from heom_mpi.cli.main import main
from heom_mpi.selection import selector
from heom_mpi.solve.solver import ImpuritySolver
selector.MOVED = -1  # every bath has moved too far
solve, grow = ImpuritySolver.solve, selector.Selector._round
def told(*given, **keys):
    print("final" if keys.get("final") else "ordinary")
    return solve(*given, **keys)
ImpuritySolver.solve = told
selector.Selector._round = lambda *given: print("round") or grow(*given)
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
