"""Real mpirun and real PETSc."""

import json
import re
import sys

import numpy as np
import pytest
from support.commands import IMPURITY, LATTICE, REAL_PETSC, ROOT, command, needs_mpi, solved, write
from support.models import three_peak_bath

import heom_mpi

pytestmark = needs_mpi
DOPED = ["--set", "model.mu=0.8", "--set", "solver.cap=11", "--set", "solver.frequencies=48"]


@pytest.fixture(scope="module", params=["symmetric", "doped"])
def case(request):
    """The options of a run, and its result from SciPy in this process."""
    model = {"U": 3.0, "temperature": 0.2} | ({"mu": 0.8} if request.param == "doped" else {})
    solver = {"cap": 11, "frequencies": 48, "backend": "scipy", "residual": 1e-9}
    expected = heom_mpi.run(
        {"model": model, "bath": {"gamma": 0.5, "width": 2.0}, "solver": solver}
    )
    return DOPED[0 if request.param == "doped" else 2 :], expected


def assert_same(result, expected):
    np.testing.assert_allclose(result.matsubara.G, expected.matsubara.G, atol=2e-5)
    np.testing.assert_allclose(
        np.interp(expected.omega, result.omega, result.A[0, :, 0]), expected.A[0, :, 0], atol=3e-4
    )
    np.testing.assert_allclose(
        result.observables["double_occupancy"], expected.observables["double_occupancy"], atol=1e-7
    )


@pytest.mark.parametrize(
    ("ranks", "method", "group"),
    [
        (1, "auto", 1),
        (2, "projection", 1),
        (3, "shifted", 1),
        pytest.param(3, "ksp", 1, marks=pytest.mark.slow),
        (2, "auto", 2),
        (3, "auto", 3),
        (4, "ksp", 2),
    ],
)
def test_ranks_and_groups_agree(case, ranks, method, group):
    options = [*case[0], f"--set=solver.method={method}", f"--set=solver.ranks_per_group={group}"]
    result = solved(write("a.toml", IMPURITY), *options, ranks=ranks)
    assert_same(result, case[1])
    timing = result.details["timing"]
    assert result.details["versions"]["backend"].startswith("PETSc")
    assert len(timing["peak_memory"]) == ranks and (timing["krylov_iterations"] > 0).all()
    assert (timing["bytes_broadcast"][0] > 0) == (ranks > 1)


@pytest.mark.skipif(not REAL_PETSC, reason="needs Debian's PETSc with real scalars")
@pytest.mark.parametrize(("method", "group"), [("projection", 1), ("ksp", 2)])
def test_petsc_with_real_scalars(case, method, group):
    options = [*case[0], f"--set=solver.method={method}", f"--set=solver.ranks_per_group={group}"]
    environment = {"PYTHONPATH": f"{REAL_PETSC[-1]}:{ROOT}"}
    result = solved(write("a.toml", IMPURITY), *options, ranks=2, environment=environment)
    assert "real scalars" in result.details["versions"]["backend"]
    assert np.median(result.details["points"]["G[0,0]"]["fallback"]) == 0
    assert_same(result, case[1])


@pytest.mark.parametrize("mu", [2.0, 1.5], ids=["a real generator", "a complex one"])
def test_separate_solves_of_a_cold_metal_need_no_fallback(mu):
    keys = {"cap": 9, "method": "ksp", "frequencies": 32}
    result = heom_mpi.solve_impurity(heom_mpi.hubbard(4.0, mu=mu), three_peak_bath(), 0.05, **keys)
    assert np.median(result.details["points"]["G[0,0]"]["fallback"]) == 0


def test_more_ranks_than_points(case):
    options = [*case[0], "--set=solver.frequencies=2", "--set=solver.method=shifted"]
    assert_same(solved(write("a.toml", IMPURITY), *options, ranks=3), case[1])


@pytest.mark.parametrize(("group", "method"), [(8, "auto"), (1, "projection")])
def test_more_ranks_than_rows(group, method):
    config = write("a.toml", IMPURITY.replace("U = 3.0", "U = 0.01"))
    keys = [f"--set=solver.{key}" for key in ("level=1", "pade_order=1", "frequencies=4")]
    keys.append(f"--set=solver.method={method}")
    alone = solved(config, *keys, name="alone.h5")
    shared = solved(config, *keys, f"--set=solver.ranks_per_group={group}", ranks=8)
    np.testing.assert_allclose(shared.matsubara.G, alone.matsubara.G, atol=1e-7)


def test_scipy_solves_scattered_points(case):
    options = [*case[0], "--set=solver.method=projection", "--set=solver.backend=scipy"]
    result = solved(write("a.toml", IMPURITY), *options, ranks=2)
    assert "SciPy" in result.details["versions"]["backend"]
    assert (result.details["timing"]["krylov_iterations"] > 0).all()
    assert_same(result, case[1])


def test_petsc_options_are_obeyed(case):
    config, options = write("a.toml", IMPURITY), [*case[0], "--set=solver.method=ksp"]
    done = command(
        "run",
        config,
        *options,
        "-pc_type",
        "lu",
        "-ksp_view",
        environment={"PETSC_OPTIONS": "-ksp_type preonly"},
    )
    assert "type: preonly" in done.stdout and "type: lu" in done.stdout
    result = heom_mpi.load("a.h5")
    assert_same(result, case[1])
    assert not any(points["fallback"].any() for points in result.details["points"].values())


def test_a_failing_solver_falls_back(case):
    options = [
        *case[0],
        "--set=solver.method=ksp",
        "-ksp_type",
        "richardson",
        "-pc_type",
        "jacobi",
        "-ksp_max_it",
        "3",
    ]
    result = solved(write("a.toml", IMPURITY), *options)
    assert all(points["fallback"].any() for points in result.details["points"].values())
    assert_same(result, case[1])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--set", "model.temprature=1"], "did you mean temperature"),
        (["--set", "solver.level=12", "--set", "solver.pade_order=30"], "lower solver.level"),
        (["--set", "solver.ranks_per_group=2"], "does not divide"),
        (["-ksp_type", "nonsense"], "nonsense"),
        (["--bogus"], "unrecognized"),
    ],
)
def test_bad_input_is_reported_once(words, cause):
    done = command("run", write("a.toml", IMPURITY), *words, ranks=3, expect=2, timeout=60)
    assert done.stderr.count("heom-mpi: error") == 1 and cause in done.stderr


@pytest.mark.parametrize("group", [1, 2])
def test_an_error_on_one_rank_ends_all(group):
    """With shared rows, the other rank is blocked inside a collective."""
    script = """
import sys
from heom_mpi.app.cli.main import main
from heom_mpi.heom.frequencies.points import PointSolver
from heom_mpi.parallel.world import launched_as
def fail(*_): raise ValueError("planted fault")
if launched_as()[0] == 1: PointSolver.moments = fail
sys.exit(main())
"""
    words = ["run", write("a.toml", IMPURITY), f"--set=solver.ranks_per_group={group}"]
    words.append("--set=solver.method=ksp")
    done = command(
        *words, program=[sys.executable, write("faulty.py", script)], ranks=2, expect=1, timeout=60
    )
    assert done.stderr.count("planted fault") == 1


@pytest.mark.parametrize("place", ["pairs.Pairs.subtract", "splitting.Splitting.multiply"])
def test_in_the_library_an_error_among_shared_rows_reaches_all_ranks(place):
    script = f"""
from mpi4py import MPI
import heom_mpi
from heom_mpi.linalg import splitting
from heom_mpi.linalg import pairs
def fail(*_): raise ValueError("planted fault")
def solve():
    bath, keys = heom_mpi.Bath.lorentzian(0.5, 2), dict(cap=9, ranks_per_group=2)
    return heom_mpi.solve_impurity(heom_mpi.hubbard(3.0), bath, 0.3, comm=MPI.COMM_WORLD, **keys)
sound = {place}
if MPI.COMM_WORLD.rank == 1: {place} = fail
try:
    solve()
except ValueError as error:
    {place} = sound
    said = MPI.COMM_WORLD.gather((str(error), solve().converged))
    if said: print(said)
"""
    done = command(program=[sys.executable, write("faulty.py", script)], ranks=2, timeout=60)
    assert done.stdout.count("('planted fault', True)") == 2


def test_the_library_needs_no_rank_outside_its_communicator():
    script = """
from mpi4py import MPI
import heom_mpi
def solve(comm):
    bath, keys = heom_mpi.Bath.lorentzian(0.5, 2), dict(cap=9, ranks_per_group=comm.size)
    return heom_mpi.solve_impurity(heom_mpi.hubbard(3.0), bath, 0.3, comm=comm, **keys)
world = MPI.COMM_WORLD
team = world.Split(world.rank < 2)
first = solve(team) if world.rank < 2 else None
world.Barrier()
second = solve(world)
if world.rank == 0: print(abs(first.matsubara.G - second.matsubara.G).max())
"""
    done = command(program=[sys.executable, write("team.py", script)], ranks=3, timeout=60)
    assert float(done.stdout) < 1e-4


def test_a_simulation_follows_the_critical_path():
    """The clock is faked: rank r works r + 1 seconds before a collective, and 3 - r after it."""
    script = """
import time
from mpi4py import MPI
used = [0.0]
time.thread_time = lambda: used[0]
from heom_mpi.parallel.simulation import ClockedComm
comm = ClockedComm(MPI.COMM_WORLD)
used[0] += comm.rank + 1
comm.bcast(None)
used[0] += 3 - comm.rank
comm.gather(None)
if comm.rank == 0: print(comm.clock.seconds)
"""
    done = command(program=[sys.executable, write("clock.py", script)], ranks=3)
    assert 6 < float(done.stdout) < 6.001


def test_another_mpis_launcher_is_refused():
    done = command(
        "run", write("a.toml", IMPURITY), environment={"PMI_SIZE": "2", "PMI_RANK": "0"}, expect=2
    )
    assert "does not belong to the MPI" in done.stderr


def test_the_library_works_on_any_communicator():
    script = """
import numpy as np
from mpi4py import MPI
import heom_mpi
team = MPI.COMM_WORLD.rank // 2
comm = MPI.COMM_WORLD.Split(team)
bath = heom_mpi.Bath.lorentzian(0.5, 2)
result = heom_mpi.solve_impurity(heom_mpi.hubbard(3.0 * (1 - team)), bath, 0.3, comm=comm)
found = MPI.COMM_WORLD.gather(round(float(result.observables["double_occupancy"][0]), 3))
try:
    heom_mpi.solve_impurity(np.eye(3), heom_mpi.Bath.lorentzian(0.5, 2), 0.3, comm=comm)
except heom_mpi.InputError:
    MPI.COMM_WORLD.Barrier()
    if found: print(*found)
"""
    first, second, third = map(
        float, command(program=[sys.executable, write("teams.py", script)], ranks=3).stdout.split()
    )
    assert first == second < 0.15 and third == 0.25


def test_doctor_reports_one_blas_thread_unless_told_otherwise():
    unset = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "")
    report = command("doctor", ranks=2, environment=unset).stdout
    assert report.count("2 rank(s)") == 1 and "scalars" in report
    assert re.search(r"BLAS threads +openblas: 1\b", report)
    assert (
        "openblas: 2" in command("doctor", environment=unset | {"OPENBLAS_NUM_THREADS": "2"}).stdout
    )


def test_launch_run_passes_on_exit_codes():
    words = {"program": [ROOT / "launch" / "run", "-n", "2", write("a.toml", LATTICE)]}
    command("--set", "dmft.max_iterations=1", expect=3, **words)
    assert "--force" in command(expect=2, **words).stderr
    log = command("--resume", **words).stdout
    assert "2 ranks, PETSc" in log and "\r" not in log


@pytest.mark.slow
def test_eight_ranks_each_need_a_fifth_of_the_memory_of_one():
    def grown(ranks):
        options = {
            "rung": 21.5,
            "final": False,
            "solver": {"ranks_per_group": ranks, "residual": 0.01},
        }
        program, path = [sys.executable, "-m", "benchmarks.measure"], f"{ROOT}/launch:{ROOT}/tests"
        keys = {"program": program, "ranks": ranks, "environment": {"PYTHONPATH": path}}
        found = json.loads(command("solve", json.dumps(options), timeout=900, **keys).stdout)
        assert found["unknowns"] > 1e6
        return found["grown"]

    assert grown(8) <= 0.2 * grown(1)
