"""Long runs. HEOM_MPI_TEST_DATA names a folder that keeps them, such as that of launch/paper."""

import os
from pathlib import Path

import numpy as np
import pytest
from reproduction import orbitals, validation
from reproduction.store import Store, at_fermi_level, lowest_green, pairs
from support.commands import EXAMPLES, command, needs_mpi
from support.models import assert_matches_qmc

import heom_mpi

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return Store(Path(os.environ.get("HEOM_MPI_TEST_DATA") or tmp_path_factory.mktemp("runs")))


@pytest.mark.parametrize(
    "row", validation.QMC, ids=lambda row: f"{row.kind}-{row.U}-{row.T}-{row.mu}"
)
def test_default_runs_equal_qmc(store, row):
    result = row.solve(store)
    assert_matches_qmc(result, row.pairs, row.green)
    assert (
        abs(pairs(result) - row.pairs[0]) < 2 * result.error["double_occupancy"][0] + row.pairs[1]
    )
    assert abs(lowest_green(result) - row.green[0]) < 2 * result.error["G"].max() + row.green[1]
    if row.start == "insulator":
        assert np.interp(0, result.omega, result.Sigma[0, :, 0, 0].imag) < -50


@pytest.mark.parametrize(
    "keys",
    [{"method": "ksp"}, {"method": "shifted"}, {"method": "projection"}, {"backend": "scipy"}],
)
def test_every_method_equals_qmc_at_the_papers_hardest_point(store, keys):
    row = validation.QMC[1]
    assert_matches_qmc(row.solve(store, **keys), row.pairs, row.green)


def test_ten_times_the_accuracy(store):
    result = store.solve(4, 0.05, accuracy=1e-4)
    assert result.converged and result.error["G"].max() <= 1e-4
    assert pairs(result) == pytest.approx(0.07896, abs=1.8e-4)


def test_low_temperature(store):
    """CT-QMC at T = 0.02, from K. Haule's eDMFT package."""
    result = store.solve(4, 0.02, start="metal")
    assert result.converged and pairs(result) == pytest.approx(0.08429, abs=5e-4)


def test_a_cold_metal_is_pinned_at_the_fermi_level(store):
    result = store.solve(4, 0.005)
    assert result.converged and np.pi * at_fermi_level(result) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("T", [0.01, 0.005])
def test_a_cold_metal_keeps_its_krylov_space(store, T):
    """Its residuals rest for long. Separate solves, which take ten times as long, must be rare."""
    (points,) = store.solve(4, T).details["points"].values()
    assert np.count_nonzero(points["iterations"]) < len(points["z"]) / 4


def test_strong_coupling(store):
    """Second order in t gives <n_up n_down> = t^2 / 2U^2."""
    result = store.solve(20, 0.05)
    assert result.converged and pairs(result) == pytest.approx(1 / 800, abs=3e-5)


@pytest.mark.parametrize("shell", orbitals.SHELLS)
def test_several_orbitals_equal_qmc(store, shell):
    result = shell.solve(store)
    allowed = 2 * result.error["G"][0, 0, 0, 0] + shell.error
    assert result.converged and abs(result.matsubara.G[0, 0, 0, 0] - shell.green) <= allowed
    assert result.checks["negative_weight"][0] < 1e-3


@needs_mpi
@pytest.mark.parametrize(
    "name",
    [
        "hypercubic",
        "insulator",
        "doped",
        "square",
        "neel",
        "field",
        "two_orbitals",
        "response",
        "biased",
        "charge_transfer",
    ],
)
def test_examples_converge_on_two_ranks(name):
    command("run", EXAMPLES / f"{name}.toml", "-o", "a.h5", ranks=2, timeout=900)
    assert heom_mpi.load("a.h5").checks["negative_weight"][0] < 1e-3
