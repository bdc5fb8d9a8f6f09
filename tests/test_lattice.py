from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import ellipk

from heom_mpi import InputError
from heom_mpi.io.formats.wannier import read_hr
from heom_mpi.physics.lattice.analytic import Bethe, Cubic, Hypercubic, Square
from heom_mpi.physics.lattice.cubic import SecondNeighbourBand
from heom_mpi.physics.lattice.t2g import t2g_hoppings
from heom_mpi.physics.lattice.tabulated import TabulatedBand
from heom_mpi.physics.lattice.tetrahedra import Tetrahedra

EDGE = 2 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2001))
TABLE = TabulatedBand.normalised(EDGE + 5, 7 * np.sqrt(np.maximum(4 - EDGE**2, 0)))
PLAIN = Bethe(0.7), Hypercubic(0.7), Square(0.7), Cubic(0.7)
WITH_T_PRIME = SecondNeighbourBand(2, 0.7, -0.2), SecondNeighbourBand(3, 0.7, 0.15)
SQUARE_CELLS = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])


@pytest.mark.parametrize("band", [*PLAIN, TABLE, *WITH_T_PRIME])
class TestEveryBand:
    def test_norm_and_moments(self, band):
        energies = np.linspace(*band.edges, 20_000)
        density = -band.hilbert(energies + 0j).imag / np.pi
        moments = [trapezoid(density * (energies - band.mean) ** n, energies) for n in range(3)]
        np.testing.assert_allclose(moments, [1, 0, band.variance], atol=1e-3)

    def test_is_causal_and_continuous_down_to_the_axis(self, band):
        energies = band.mean + np.linspace(-9.013, 9, 1001)
        on_axis, above = (band.hilbert(energies + 1j * eta) for eta in (0, 1e-10))
        assert (above.imag < 0).all()
        np.testing.assert_allclose(on_axis, above, atol=1e-6)

    def test_tail(self, band):
        z = np.array([3000j, 2000 + 1000j])  # where the third moment no longer counts
        np.testing.assert_allclose(
            (z - 1 / band.hilbert(z + band.mean)) * z, band.variance, rtol=1e-3
        )

    def test_transport_function_has_the_f_sum(self, band):
        dimensions = getattr(band, "dimensions", 1)
        # A diagonal bond is longer by sqrt(2), so it counts twice.
        diagonals = 2 * dimensions * (dimensions - 1) * getattr(band, "t_prime", 0) ** 2
        assert band.transport_function().moments(1)[0] == pytest.approx(
            (band.variance + diagonals) / dimensions, rel=3e-3
        )


@pytest.mark.parametrize(("band", "dimensions"), [(Square(1.0), 2), (Cubic(1.0), 3)])
def test_closed_forms_equal_momentum_sums(band, dimensions):
    energies = (
        -2 * sum(np.meshgrid(*[np.cos(np.pi * (np.arange(60) + 0.5) / 60)] * dimensions)).ravel()
    )
    z = np.linspace(-8, 8, 33) + 0.3j
    np.testing.assert_allclose(
        band.hilbert(z), (1 / (z[:, None] - energies)).mean(axis=1), atol=1e-7
    )


def test_van_hove_points():
    energies = np.array([1e-4, 0.5, 3.999])
    expected = ellipk(1 - (energies / 4) ** 2) / (2 * np.pi**2)
    np.testing.assert_allclose(
        -Square(1.0).hilbert(energies + 0j).imag / np.pi, expected, rtol=1e-6
    )
    # Watson's integral, and the density at the band center.
    assert Cubic(1.0).hilbert(np.array([6 + 0j]))[0] == pytest.approx(0.505462019717 / 2, abs=1e-6)
    assert Cubic(1.0).hilbert(np.array([0j]))[0] == pytest.approx(-0.896440788777j / 2, abs=1e-6)


def test_a_tabulated_semicircle_is_the_bethe_lattice():
    z = np.linspace(-3, 3, 62) + 1e-12j
    np.testing.assert_allclose(TABLE.hilbert(z + 5), Bethe(1.0).hilbert(z), atol=2e-5)


def write_hr(cells, hoppings, degeneracy=2):
    size = hoppings.shape[-1]
    rows = [
        f"{' '.join(map(str, cell))} {m + 1} {n + 1} {degeneracy * matrix[m, n]} 0.0"
        for cell, matrix in zip(cells, hoppings, strict=True)
        for n, m in np.ndindex(size, size)
    ]
    Path("model_hr.dat").write_text(
        "\n".join(["title", str(size), str(len(cells)), f" {degeneracy}" * len(cells), *rows])
    )
    return Path("model_hr.dat")


def test_a_wannier_square_lattice():
    (band,) = Tetrahedra(read_hr(write_hr(SQUARE_CELLS, -np.ones((4, 1, 1)))), (0,)).bands()
    z = np.array([-3.0, -1.0, 0.4, 2.0, 0.15j, 5.0]) + 1e-9j
    np.testing.assert_allclose(band.hilbert(z), Square(1.0).hilbert(z), atol=5e-4)
    np.testing.assert_allclose(
        band.transport_function()(z.real), Square(1.0).transport_function()(z.real), atol=3e-3
    )


def test_wannier_files_that_cannot_be_used():
    path = write_hr(SQUARE_CELLS, -np.ones((4, 1, 1)))
    path.write_text(path.read_text()[:-8])
    with pytest.raises(InputError, match="not a whole"):
        read_hr(path)
    with pytest.raises(InputError, match="not the adjoint"):
        read_hr(write_hr(SQUARE_CELLS[:3], -np.ones((3, 1, 1))))


@pytest.mark.slow
def test_the_t2g_bands_equal_a_sum_over_k():
    x, y, z = np.cos(np.meshgrid(*[2 * np.pi * np.arange(24) / 24] * 3))
    energies, points = -0.52 * (x + y) - 0.32 * x * y - 0.06 * z, np.array([0.3j, -0.5 + 0.3j])
    for band in Tetrahedra(t2g_hoppings(0.26, 0.08, 0.03), (0, 0, 0)).bands():
        expected = [np.mean(1 / (point - energies)) for point in points]
        np.testing.assert_allclose(band.hilbert(points), expected, atol=5e-3)
