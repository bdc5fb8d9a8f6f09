"""The sample files of the manual, taken word for word, against exact diagonalisation and QuTiP."""

import re
import tomllib

import numpy as np
import pytest
from qutip import fdestroy
from qutip.solver.heom import HEOMSolver, LorentzianPadeBath
from random_campaign.trials import estimates_off
from random_campaign.truth import truth_of
from support import exact
from support.commands import ROOT, inline, write

import heom_mpi


def samples(page, heading):
    """The code blocks of a page, from this heading on."""
    text = (ROOT / "docs" / page).read_text("utf-8").split(f"\n## {heading}\n")[1]
    return re.findall(r"```\w+\n(.*?)```", text, re.DOTALL)


def test_the_bath_table_gives_what_exact_diagonalisation_does_and_the_page_shows(capsys):
    table, config, shown = samples("files.md", "Tables")[:3]
    write("bath.dat", table)
    inline(capsys, "run", write("bath.toml", config))
    model = tomllib.loads(config)["model"]
    problem = exact.impurity(model | {"mu": model["U"] / 2}, table=np.loadtxt("bath.dat"))
    result, truth = heom_mpi.load("bath.h5"), truth_of(problem)
    assert result.converged and truth.bounds.max() < 2e-4
    assert estimates_off(result, truth).max() <= 2
    value, error = map(float, re.search(r"double_occupancy +(\S+) \+- (\S+)", shown).groups())
    assert value == pytest.approx(truth.values[2], abs=error)


def test_the_matsubara_rows_are_those_of_the_bath_table():
    """Delta(z) = int dw/pi Gamma(w) / (z - w), at z = (2n + 1) i pi T."""
    table = np.loadtxt(samples("files.md", "Tables")[0].splitlines())
    rows, config = samples("files.md", "Matsubara data")[:2]
    omega, real, imaginary = np.loadtxt(rows.splitlines()).T
    temperature = tomllib.loads(config)["model"]["temperature"]
    assert omega == pytest.approx((2 * np.arange(len(omega)) + 1) * np.pi * temperature, abs=1e-6)
    edges = np.linspace(table[0, 0], table[-1, 0], 4001)
    w = (edges[1:] + edges[:-1]) / 2
    delta = 1 / (1j * omega[:, None] - w) @ (np.interp(w, *table.T) * np.diff(edges)) / np.pi
    assert real + 1j * imaginary == pytest.approx(delta, abs=1e-6)


def test_the_wannier_file_is_a_square_lattice_at_its_own_level(capsys):
    """Half filling lies U / 2 above the center of a symmetric band."""
    hoppings, config = samples("materials.md", "Files")[:2]
    write("square_hr.dat", hoppings)
    inline(capsys, "run", write("a.toml", config), "--set", "solver.accuracy=1e-2")
    result = heom_mpi.load("a.h5")
    assert result.converged and result.observables["mu"] == pytest.approx(1.5 + 1.0 / 2, abs=1e-3)


@pytest.mark.filterwarnings("ignore:not converged")
def test_the_keys_for_qutips_lorentzian_give_its_numbers_away_from_zero_mu():
    gamma, w, mu, T, Nk = 1.0, 2.0, 0.7, 0.5, 2
    up, down = (fdestroy(2, spin) for spin in range(2))
    n_up, n_down = up.dag() * up, down.dag() * down
    baths = [LorentzianPadeBath(a, gamma, w, mu, T, Nk) for a in (up, down)]
    solver = HEOMSolver(3.0 * n_up * n_down - 0.4 * (n_up + n_down), baths, 2)
    filling = (solver.steady_state()[0] * (n_up + n_down)).tr().real

    def ours(center):
        config = {
            "model": {"U": 3.0, "mu": 0.4, "temperature": T},
            "bath": {"gamma": gamma / 2, "width": w, "mu": mu, "center": center},
            "solver": {"level": 2, "pade_order": Nk},
        }
        return heom_mpi.run(config).observables["filling"]

    assert ours(center=mu) == pytest.approx(filling, abs=1e-7)
    assert abs(ours(center=0.0) - filling) > 1e-3
