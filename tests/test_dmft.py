from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from support.models import assert_matches_qmc, assert_self_consistent, dmft, pairs

import heom_mpi
from heom_mpi.accuracy.refine import refine
from heom_mpi.dmft.diagonal_map import DiagonalMap
from heom_mpi.dmft.lattice_problem import LatticeProblem, Shell
from heom_mpi.dmft.loop import Loop, LoopSettings
from heom_mpi.dmft.mixing import Mixer, Mixing
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.dmft.start import Start, first_state
from heom_mpi.heom.impurity.problem import Settings
from heom_mpi.heom.solve.session import with_solver
from heom_mpi.heom.solve.solution import Solution
from heom_mpi.physics.bath.smoothing import Mesh
from heom_mpi.physics.lattice.analytic import Bethe
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.results.assemble import result_of


@pytest.fixture(scope="module")
def warm_metal():
    return dmft(4, 0.2)


def test_a_metal_equals_qmc_and_is_self_consistent(warm_metal):
    assert_matches_qmc(warm_metal, (0.05251, 0.00012), (-0.35783, 0.00065))
    assert_self_consistent(warm_metal)
    axis = warm_metal.matsubara
    tail = (np.pi**2 / 8 - (1 / (2 * np.arange(len(axis.omega)) + 1.0) ** 2).sum()) / (
        0.2 * np.pi
    ) ** 2
    kinetic = 4 * 0.2 * ((axis.G[0, :, 0, 0] ** 2).real.sum() - tail)
    assert warm_metal.observables["kinetic_energy"] == pytest.approx(kinetic, abs=1e-3)
    assert warm_metal.observables["potential_energy"] == pytest.approx(4 * pairs(warm_metal))


def test_an_insulator_equals_qmc_and_shows_the_pole_of_sigma():
    result = dmft(6, 0.05, lattice={"kind": "hypercubic"}, loop={"start": "insulator"})
    assert_matches_qmc(result, (0.01506, 0.00003), (-0.02785, 0.00033))
    assert np.interp(0, result.omega, result.Sigma[0, :, 0, 0].imag) < -100
    assert np.interp(0, result.omega, result.A[0, :, 0]) < 2e-3


@pytest.mark.slow
def test_every_start_reaches_the_same_solution(warm_metal):
    heom_mpi.save(dmft(3, 0.3, accuracy=1e-2), "earlier.h5")
    for start in ("insulator", "Lorentzian", "earlier.h5"):
        result = dmft(4, 0.2, loop={"start": start}, frequencies=8)
        assert len(result.details["points"]["G[0,0]"]["z"]) == 4, "particle-hole symmetry was lost"
        np.testing.assert_allclose(result.matsubara.G, warm_metal.matsubara.G, atol=1e-3)


@pytest.mark.slow
def test_the_unit_of_energy_changes_nothing():
    """Rounding decides where a Lanczos run stops, so the solves are tighter than the comparison."""
    plain = dmft(4, 0.3, residual=1e-7, frequencies=4)
    for unit in (1e3, 1e-3):
        result = dmft(4 * unit, 0.3 * unit, lattice={"t": unit}, residual=1e-7, frequencies=4)
        assert pairs(result) == pytest.approx(pairs(plain), abs=1e-6)
        np.testing.assert_allclose(unit * result.matsubara.G, plain.matsubara.G, atol=5e-6)


def test_without_interaction():
    result = dmft(0, 0.05, model={"mu": 0.5})
    shifted = result.omega + 0.5
    np.testing.assert_allclose(
        result.A[0, :, 0], np.sqrt(np.maximum(4 - shifted**2, 0)) / (2 * np.pi), atol=1e-5
    )
    filling = quad(lambda e: np.sqrt(4 - e**2) / np.pi * expit((0.5 - e) / 0.05), -2, 2)[0]
    assert abs(result.observables["filling"] - filling) < min(
        2e-4, 2 * result.error["filling"] + 1e-6
    )


def test_high_temperature_is_nearly_atomic():
    assert pairs(dmft(4, 5.0)) == pytest.approx(0.5 / (1 + np.exp(0.4)), abs=1e-3)


def test_a_filling_returns_the_mu_of_qmc():
    result = dmft(4, 0.1, model={"filling": 0.8512}, frequencies=16)
    assert result.observables["mu"] == pytest.approx(1.0, abs=0.01)
    assert_matches_qmc(result, (0.03869, 0.00005), (-0.67248, 0.00064))


def test_a_tabulated_semicircle_is_the_bethe_lattice():
    """At one cap, since rounding may end two adaptive runs on different rungs."""
    keys = {"cap": 10, "loop": {"tolerance": 1e-4}}
    energies = 2 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 301))
    np.savetxt("dos.dat", np.column_stack([energies + 10, np.sqrt(np.abs(4 - energies**2))]))
    with pytest.warns(UserWarning, match="normalised"):
        result = dmft(4, 0.2, lattice={"kind": "dos", "file": "dos.dat"}, **keys)
    assert result.observables["mu"] == pytest.approx(12)
    np.testing.assert_allclose(result.matsubara.G, dmft(4, 0.2, **keys).matsubara.G, atol=2e-4)


def test_mu_stays_in_the_middle_of_a_gap():
    energies = np.linspace(-1.5, 2.5, 81)
    density = (energies + 1.5) ** 0.5 * (2.5 - energies) ** 1.5
    np.savetxt("dos.dat", np.column_stack([energies, density / (0.05 * density.sum())]))
    lattice = {"kind": "dos", "file": "dos.dat"}
    result = dmft(
        8, 0.1, {"filling": 1.0}, lattice, {"start": "insulator"}, accuracy=5e-3, frequencies=8
    )
    edges = result.omega[result.A[0, :, 0] > 0.02]
    lower, upper = edges[edges < 0].max(), edges[edges > 0].min()
    assert abs(lower + upper) < 0.1 * (upper - lower) and upper - lower > 2


def test_the_neel_state_equals_qmc():
    """m = 0.802, read from the ALPS DMFT paper's figure."""
    result = dmft(4.2426, 0.11785, lattice={"order": "neel"}, accuracy=5e-3, frequencies=8)
    assert result.observables["magnetization"] == pytest.approx(0.802, abs=0.01)
    assert_self_consistent(result)


def test_a_seeded_ferromagnet_decays_and_a_field_polarises():
    assert abs(dmft(2, 0.4, lattice={"order": "ferromagnetic"}).observables["magnetization"]) < 1e-3
    expected = quad(
        lambda e: (
            np.sqrt(4 - e**2) / (2 * np.pi) * (expit((0.3 - e) / 0.2) - expit((-0.3 - e) / 0.2))
        ),
        -2,
        2,
    )
    assert dmft(0, 0.2, model={"field": 0.3}).observables["magnetization"] == pytest.approx(
        expected[0], abs=2e-4
    )


def test_too_few_iterations_are_reported():
    with pytest.warns(RuntimeWarning, match="after 2 iterations the distance to the fixed point"):
        assert not dmft(4, 0.2, loop={"max_iterations": 2}).converged


@pytest.mark.parametrize(("start", "end"), [(0.501, 0.8), (0.499, 0.2), (0.56, 0.8), (0.1, 0.2)])
def test_mixing_leaves_an_unstable_fixed_point(start, end):
    """x -> x - (x - 0.2)(x - 0.5)(x - 0.8) is unstable at 0.5, which plain Anderson finds."""
    mesh = Mesh(0.05, reach=15, smoothing=0.3, widest=0.6)
    shape, mixer, mixing = (
        np.exp(-(mesh.omega[:, None] ** 2)) * np.ones(2),
        Mixer(mesh, 1),
        Mixing(),
    )
    gamma = start * shape
    for _ in range(150):
        x = gamma.max()
        mixing = mixer.recorded(mixing, gamma, -(x - 0.2) * (x - 0.5) * (x - 0.8) * shape)
        if mixing.is_stable and mixer.residual(mixing) * mixing.amplification < 5e-4:
            break
        gamma, _ = mixer.step(mixing)
    assert x == pytest.approx(end, abs=2e-3)


def test_a_finer_mesh_keeps_the_slowest_mode():
    """A linear map has the eigenvalues 0.95 and 0.3. On the finer mesh only the latter is moved."""

    def moved(mixing, mesh, center, eigenvalue):
        bump = np.exp(-4 * (mesh.omega[:, None] - center) ** 2)
        for size in (0.1, 0.08, 0.06, 0.04, 0.02):
            mixing = Mixer(mesh, 1).recorded(mixing, size * bump, (eigenvalue - 1) * size * bump)
        return mixing

    coarse, fine = (Mesh(0.05, reach=15, smoothing=share, widest=0.6) for share in (0.3, 0.15))
    mixing = Mixer(coarse, 1).on_mesh(moved(Mixing(), coarse, 0, 0.95), fine)
    assert moved(mixing, fine, 2, 0.3).slowest_mode == pytest.approx(0.95, abs=0.01)


@pytest.mark.slow
def test_a_metal_that_has_just_died_has_the_error_bar_of_a_slow_loop():
    """There is one solution at this U, and the loop refines its mesh on the way to it."""
    late, direct = (
        dmft(4.71, 0.05, loop={"start": start}, accuracy=3e-3) for start in ("metal", "insulator")
    )
    difference = np.abs(late.matsubara.G - direct.matsubara.G)
    assert (difference <= late.error["G"] + direct.error["G"])[:, 0].all()
    assert late.details["slowest_mode"] > 0.85


@pytest.mark.parametrize(
    ("sigma", "is_sane"),
    [
        (lambda z: 4 / (z + 2j), True),
        (lambda z: 4 / z, True),
        (lambda z: 4.4 / z - 0.4 / (z + 0.01j), True),
        (lambda z: -0.2j - 1j * (abs(z) < 0.01), False),
        (lambda z: 0.1j + 0 * z, False),
    ],
    ids=["metal", "insulator", "rough insulator", "a false pole near i w_0", "acausal"],
)
def test_a_self_energy_that_no_causal_function_has_is_nonsense(sigma, is_sane):
    problem = SimpleNamespace(temperature=0.002, lowest_matsubara=0.002j * np.pi, coupling=1.0)
    solution = SimpleNamespace(
        problem=problem,
        density=np.eye(4) / 4,
        self_energy=lambda z: sigma(z)[:, None, None],
        green=lambda z: 1 / (z + 1j - sigma(z))[:, None, None],
    )
    assert Solution.is_sane.fget(solution) == is_sane


def test_an_unconverged_loop_is_not_self_consistent():
    with pytest.warns(RuntimeWarning):
        result = dmft(4, 0.2, loop={"max_iterations": 2})
    converged_error = {"G": np.array([1e-3])}
    with pytest.raises(AssertionError):
        assert_self_consistent(replace(result, error=converged_error))


def test_the_loop_holds_several_impurities():
    """Two Bethe lattices side by side. The second has U = 4 and T = 0.4 in its own units."""
    models = (heom_mpi.hubbard(4.0), heom_mpi.hubbard(2.0))
    shells = tuple(Shell(LocalModel.checked(h), (m, m + 2)) for m, h in enumerate(models))
    lattice = DiagonalMap(bands=(Bethe(1.0), Bethe(0.5)))
    potentials = Potentials(0.0, (0.0, 0.0))
    setup = LatticeProblem(
        shells=shells, potentials=potentials, lattice=lattice, temperature=0.2, accuracy=1e-3
    )
    start = Start(
        delta=lambda z: np.multiply.outer(1 / (z + 2j), np.diag([1, 0.25] * 2)),
        potentials=potentials,
    )

    def solve(solver):
        loop = Loop(solver, setup, LoopSettings(start=None, tolerance=5e-4, max_iterations=60))
        first = refine(solver, loop, first_state(solver, setup, start), lambda _: None)
        return [result_of(each) for each in (first, *first.others)]

    wide, narrow = with_solver(None, Settings(frequencies=8), solve)
    assert_matches_qmc(wide, (0.05251, 0.00012), (-0.35783, 0.00065))
    assert_matches_qmc(narrow, (0.05333, 0.00013), (2 * -0.30833, 2 * 0.00027))
