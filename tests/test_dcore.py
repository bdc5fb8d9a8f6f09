"""The real DCore, with this solver in its loop."""

import importlib.util
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from support.commands import ROOT, command, finish, launch, needs_mpi, write
from support.crystals import checkerboard, solve, write_model
from support.models import dmft

import heom_mpi
from heom_mpi.app.clients.weiss_job import WeissJob

needs_dcore = pytest.mark.skipif(not importlib.util.find_spec("dcore"), reason="needs DCore")
PAGE = (ROOT / "docs/clients.md").read_text("utf-8")
INPUT = re.search(r"```ini\n(.*?)```", PAGE, re.DOTALL)[1]


@needs_mpi
@needs_dcore
def test_its_square_lattice_loop_agrees_with_ours():
    given = INPUT.replace("n_cycles", "method{str} = shifted\nn_cycles")
    done = command("dcore", write("square.ini", given), ranks=2)
    assert "another solver's: n_cycles\n" in done.stderr
    ours = dmft(6, 0.5, model={"mu": 2.0}, lattice={"kind": "square"})
    steps = sorted(Path("work").glob("imp_shell0_ite*/heom-mpi.h5"), key=lambda p: (len(str(p)), p))
    before, last = map(heom_mpi.load, steps[-2:])
    assert len(last.details["timing"]["host"]) == 2
    assert len(last.history["rung"]) == 1  # it has gone on from the iteration before
    unsettled = np.abs(last.matsubara.Sigma[:, :8] - before.matsubara.Sigma[:, :8]).max()
    allowed = unsettled + sum(result.error["Sigma"][:, :8].max() for result in (ours, last))
    assert allowed < 0.03
    with h5py.File("square.out.h5") as file:
        stored = file[f"dmft_out/Sigma_iw/ite{len(steps)}/sh0/up/data"][:, 0, 0] @ [1, 1j]
    stored = stored[len(stored) // 2 :]
    np.testing.assert_allclose(stored[:8], ours.matsubara.Sigma[0, :8, 0, 0], atol=allowed)

    spectrum = [Path(sys.executable).with_name("dcore_spectrum")]
    command("square.ini", "--np", "1", program=spectrum)
    omega, theirs = np.loadtxt("post/dos.dat")[:, :2].T
    expected = np.interp(omega, ours.omega, ours.A[0, :, 0])
    assert np.abs(theirs - expected).max() < 0.1 * expected.max()


@needs_dcore
def test_its_loop_over_two_shells_agrees_with_our_cell():
    ours = solve(
        checkerboard(0.7),
        {"sites": [[1], [2]]},
        U=[3.0, 1.5],
        temperature=1.0,
        mu=1.0,
        double_counting=0.0,
    )
    write_model(checkerboard(0.7), "ionic_hr.dat")
    model = "seedname = ionic\nlattice = wannier90\nncor = 2\nnorb = 1, 1\ncorr_to_inequiv = 0, 1\n"
    model += "nelec = 2.0\nkanamori = [(3.0, 0, 0), (1.5, 0, 0)]\nnk0 = 10\nnk1 = 10\nnk2 = 1\n"
    rest = INPUT[INPUT.index("[system]") :].replace("T = 0.5", "T = 1.0").replace("= 2.0", "= 1.0")
    rest = rest.replace("max_step = 4", "max_step = 3")
    command("dcore", write("a.ini", f"[model]\n{model}{rest}[mpi]\ncommand = env\n"))
    with np.load("post/sigma_w.npz") as stored:
        for shell, site in enumerate(ours.sites):
            last = heom_mpi.load(f"work/imp_shell{shell}_ite3/heom-mpi.h5")
            np.testing.assert_allclose(
                last.matsubara.Sigma[:, :8], site.matsubara.Sigma[:, :8], atol=0.01
            )
            expected = np.interp(stored["omega"], site.omega, site.Sigma[0, :, 0, 0])
            missed = np.abs(stored[f"data{2 * shell}"].ravel() - expected)
            assert missed.max() < 0.25 * np.abs(expected.imag).max()


@needs_dcore
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("name = heom-mpi", "name = TRIQS/cthyb", "set name = heom-mpi"),
        ("n_cycles{int} = 5000", "accuracy{float} = -1", "solver.accuracy: must be positive"),
        ("n_cycles{int} = 5000", "method = ksp", "method: DCore would drop it"),
        ("n_cycles{int} = 5000", "accuracy{int} = 3e-3", "cannot read '3e-3'"),
        ("n_cycles{int} = 5000", "accuracy{real} = 3e-3", "accuracy{real}: DCore cannot read"),
        ("n_cycles{int} = 5000", "warm_start{bool} = False", "reads 'False' as true"),
        ("n_cycles{int} = 5000", "acuracy{float} = 3e-3", "did you mean accuracy?"),
        ("n_cycles{int} = 5000", "Max_Minutes = 3", "did you mean max_minutes?"),
        ("[model]", "model]", "DCore says"),
    ],
)
def test_a_bad_input_gets_a_message(old, new, cause):
    assert cause in command("dcore", write("a.ini", INPUT.replace(old, new)), expect=2).stderr
    assert not Path("square.h5").exists()  # refused before DCore does any work


def kanamori_tensor(U, J):
    """Returns the four-index interaction of two orbitals, among their flavours."""
    orbital = np.zeros((2, 2, 2, 2))
    for m, n in np.ndindex(2, 2):
        orbital[m, n, n, m] = orbital[m, m, n, n] = J
        orbital[m, n, m, n] = U if m == n else U - 2 * J
    return np.einsum("su,tv,ijkl->sitjukvl", np.eye(2), np.eye(2), orbital).reshape(4, 4, 4, 4)


def test_a_four_index_interaction_and_a_weiss_field_give_the_model():
    U, J, T, levels = 2.0, 0.3, 1.0, np.array([-1.0, -0.6])
    z = 1j * np.pi * T * (2 * np.arange(600) + 1)[:, None]
    weiss = 1 / (z - np.tile(levels, 2) - 0.2 / (z + 2j))
    job = WeissJob(
        beta=1 / T,
        weiss=weiss[:, :, None] * np.eye(4),
        interaction=kanamori_tensor(U, J),
        solver={"accuracy": 3e-3},
    )
    model = heom_mpi.hubbard(U, mu=0.0, orbitals=2, J=J, crystal_field=levels)
    known = heom_mpi.solve_impurity(model, heom_mpi.Bath.lorentzian(0.1, 2.0), T, accuracy=3e-3)
    result = job.solve(None)
    densities = (r.details["hierarchy"]["density_matrix"] for r in (result, known))
    np.testing.assert_allclose(*densities, atol=1e-3)
    sigma = job.self_energy(result)[:, 0, 0]
    np.testing.assert_allclose(sigma[:256], known.matsubara.Sigma[0, :256, 0, 0], atol=5e-3)
    assert (sigma.imag * z.ravel().imag)[599] == pytest.approx(
        (sigma.imag * z.ravel().imag)[200], rel=1e-2
    )


@needs_dcore
def test_its_solver_gives_the_same_sigma_in_orbitals_that_the_bath_mixes():
    """Turning the orbitals keeps Kanamori's terms, so Sigma must turn along."""
    from dcore._dispatcher import BlockGf, GfImFreq

    from heom_mpi.app.clients.dcore_solver import DCoreSolver

    U, J, T, levels, count = 2.0, 0.3, 1.0, np.array([-1.0, -0.4]), 300
    gammas = np.array([0.1, 0.25])
    turn = np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
    z = 1j * np.pi * T * (2 * np.arange(-count, count) + 1)[:, None]
    weiss = 1 / (z - levels - 2 * gammas / (z + 2j * np.sign(z.imag)))
    blocks = [GfImFreq(indices=[0, 1], beta=1 / T, n_points=count) for _ in range(2)]
    for block in blocks:
        block.data[...] = turn * weiss[:, None] @ turn.T
    solver = DCoreSolver(1 / T, {"up": [0, 1], "down": [0, 1]}, kanamori_tensor(U, J), count)
    solver.set_G0_iw(BlockGf(name_list=["up", "down"], block_list=blocks))
    solver.solve(None, "env", {"accuracy": 3e-3})
    assert "solved_basis" in heom_mpi.load("heom-mpi.h5").details

    model = heom_mpi.hubbard(U, mu=0.0, orbitals=2, J=J, crystal_field=levels)
    bath = heom_mpi.Bath.lorentzian([np.diag(gammas)], [2.0])
    known = heom_mpi.solve_impurity(model, bath, T, accuracy=3e-3)
    wanted = turn @ known.matsubara.Sigma[0, :100] @ turn.T
    assert np.abs(wanted[:, 0, 1]).min() > 0.02
    for spin in ("up", "down"):
        found = solver.get_Sigma_iw()[spin].data
        np.testing.assert_allclose(found[count : count + 100], wanted, atol=5e-3)
        np.testing.assert_allclose(found[count - 1 :: -1][:100], wanted.conj(), atol=5e-3)


def test_the_recipe_for_triqs():
    code = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
    z = 1j * np.pi * 0.5 * np.arange(-599, 600, 2)[:, None, None]
    weiss = 1 / (z + 0.4 - 0.6 / (z + 2j * np.sign(z.imag)))
    names = {"np": np, "heom_mpi": heom_mpi, "beta": 2.0, "U": 2.0, "J": 0.0, "comm": None}
    for name in ("G0_iw", "Sigma_iw"):
        names[name] = {spin: SimpleNamespace(data=weiss.copy()) for spin in ("up", "down")}
    exec(code, names | {"levels": np.array([[-0.4]])})
    bath = heom_mpi.Bath.lorentzian(0.3, 2.0)
    result = heom_mpi.solve_impurity(heom_mpi.hubbard(2.0, mu=0.4), bath, 0.5)
    known = result.matsubara.Sigma[1]
    found = names["Sigma_iw"]["down"].data
    np.testing.assert_allclose(found[300:400], known[:100], atol=2e-3)
    n = result.observables["filling"] / 2
    assert (found * z)[-1].real == pytest.approx(2.0**2 * n * (1 - n), rel=0.02)


@needs_dcore
def test_a_changed_interaction_is_used_and_sigma_is_symmetrised_as_in_the_loop():
    given = INPUT.replace("max_step = 4", "max_step = 1\ntime_reversal = True")
    given = given.replace("n_cycles{int} = 5000", "accuracy{float} = 2e-2")
    given = given.replace("nk = 12", "nk = 12\nlocal_potential_matrix = {0: 'field.in'}")
    write("field.in", "0 0 0 0.3 0\n1 0 0 -0.3 0\n")
    for U in (1.0, 2.0):
        ini = write("a.ini", given.replace("(6.0,", f"({U},") + "[mpi]\ncommand = env\n")
        command("dcore", ini)
    result = heom_mpi.load("work/imp_shell0_ite1/heom-mpi.h5")
    hartree = 2.0 * result.observables["occupations"][::-1, 0]
    np.testing.assert_allclose(result.matsubara.Sigma[:, -1, 0, 0].real, hartree, atol=1e-3)
    assert abs(hartree[0] - hartree[1]) > 0.05 and Path("square.h5.first").exists()
    with np.load("post/sigma_w.npz") as stored:
        mean = np.interp(stored["omega"], result.omega, result.Sigma[:, :, 0, 0].mean(axis=0))
        for spin in (0, 1):
            found = stored[f"data{spin}"].ravel()
            np.testing.assert_allclose(found, mean, atol=0.02 * np.abs(mean.imag).max())
        assert stored["converged"] and not len(stored["problems"])


@needs_dcore
def test_every_edit_of_the_models_file_is_kept():
    """DCore removes that file, and then refuses this model for its missing hoppings."""
    ini = write("a.ini", INPUT.replace("lattice = square", "lattice = wannier90"))
    for edit in ("first edit", "second edit", "first edit"):
        write("square.h5", edit)
        finish(launch("dcore", ini))
    copies = {path.name: path.read_text() for path in Path().glob("square.h5.*")}
    assert copies == {"square.h5.first": "first edit", "square.h5.2": "second edit"}
