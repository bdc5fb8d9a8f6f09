import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.commands import ROOT, inline, write
from support.limits import capped

from heom_mpi import InputError
from heom_mpi.io.formats import numeric_table
from heom_mpi.io.formats.gamma_table import read_gamma
from heom_mpi.io.formats.matsubara_table import read_matsubara_table
from heom_mpi.io.formats.spectrum_table import TableOptions, read_band
from heom_mpi.physics.bath.piecewise import PiecewiseLinear

PATH = Path("table.dat")
shared_folder = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150
)


def gamma_of(text, **options):
    PATH.write_text(text, "utf-8")
    found, _ = read_gamma(PATH, TableOptions(**options), 0.0, lambda _: None)
    return PiecewiseLinear(found.nodes, found.values.real.squeeze())


def band_of(rows, **options):
    if isinstance(rows, str):
        PATH.write_text(rows)
    else:
        np.savetxt(PATH, rows)
    return read_band(PATH, TableOptions(**options), lambda _: None)


@shared_folder
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=1, max_size=6),
    marks=st.sampled_from(
        [
            (" ", "."),
            ("\t", "."),
            (",", "."),
            (", ", "."),
            (";", "."),
            (";", ","),
            ("\t", ","),
            (" ", ","),
        ]
    ),
    exponent=st.sampled_from("eEdD"),
    header=st.sampled_from(
        [[], ["# ω Γ"], ["Bath of run 3", "", "omega{0}Gamma"], ["! made by 1 code"]]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "{0}\n{0}\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
)
def test_however_a_table_is_saved_it_reads_the_same(
    rows, marks, exponent, header, newline, encoding
):
    lines = [
        marks[0].join(f"{x:.17e}".replace("e", exponent).replace(".", marks[1]) for x in row)
        for row in rows
    ]
    PATH.write_bytes(newline.join([*header, *lines]).format(marks[0]).encode(encoding))
    np.testing.assert_array_equal(numeric_table.read_table(PATH).values, rows)


def spectra(steps):
    """Yields the nodes and the spectral weights that each reader finds in the file, if any."""
    keys = TableOptions(steps=steps)
    with suppress(InputError):
        gamma, _ = read_gamma(PATH, keys, 0.0, lambda _: None)
        yield gamma.nodes, np.linalg.eigvalsh(gamma.values)
    with suppress(InputError):
        density = read_band(PATH, keys, lambda _: None).density
        assert density.moments(1)[0] == pytest.approx(1)
        yield density.nodes, density.values
    with suppress(InputError):
        omega, delta, _ = read_matsubara_table(PATH, TableOptions(), False, 0.2, lambda _: None)
        assert np.isfinite(delta).all() and delta.shape[0] == len(omega)
        yield np.unique(omega), np.abs(delta)


def test_a_damaged_table_gives_a_spectrum_or_a_message():
    x = np.linspace(-2, 2, 13)
    odd = (2 * np.arange(13) + 1) * 0.2 * np.pi
    samples = [
        as_text(np.column_stack([x, 4 - x**2]), "w Gamma"),
        as_text(np.column_stack([odd, 0 * odd, -1 / odd, 0 * odd, -2 / odd]), "w Re Im Re Im"),
        as_text(np.column_stack([x + 2, -np.cosh(x), -np.cosh(x / 2)]), ""),
        doscar(x, [4 - x**2], ions=1),
    ]
    pieces = [*'0123456789 \n\t,;."-eD#j(', "", "nan", "1e99", "\n\n", "9*0"]
    outcomes = []

    @settings(max_examples=300)
    @given(
        sample=st.sampled_from(samples),
        edits=st.lists(
            st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(pieces)),
            min_size=1,
            max_size=3,
        ),
        steps=st.booleans(),
    )
    def check(sample, edits, steps):
        for share, length, piece in edits:
            start = int(share * len(sample))
            sample = sample[:start] + piece + sample[start + length :]
        PATH.write_text(sample)
        found = list(spectra(steps))
        outcomes.append(bool(found))
        for nodes, weights in found:
            assert (np.diff(nodes) > 0).all()
            assert np.isfinite(weights).all() and weights.min() >= -1e-12 * weights.max()

    check()
    assert 0.2 < np.mean(outcomes) < 0.9


def as_text(rows, header):
    return "\n".join([header, *(" ".join(f"{value:.6g}" for value in row) for row in rows)])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2 0\n0 1.5\n-1 0", {}),
        ("Run 3\n-1 0\n0 1.5\n2 0", {}),
        ("-1,0,ok\n0,1.5,ok\n2,0,ok", {"columns": (1, 2)}),
        ("3\n-1 0\n0 1.5\n2 0", {}),
        ('"-1","0"\n"0","1,5"\n"2","0"', {}),
        ("−1 1.0-300\n0 1.5\n0 1.5\n2 -1e-17", {}),
        ("-1 0\n0 -1.5\n2 0", {"quantity": "im_delta"}),
        (f"# w Gamma/pi\n-1 0\n0 {1.5 / np.pi}\n2 0", {"quantity": "gamma_over_pi"}),
        (",w,Gamma\n0,-1,0\n1,0,1.5\n2,2,0", {"columns": (2, 3)}),
        (",w,Gamma\n0,-1,0\n1,0,1.5\n2,2,0", {}),
        ("Unnamed: 0,omega,value\n0,-1,0\n1,0,1.5\n2,2,0", {}),
        ("   w  Gamma\n0 -1 0\n1 0 1.5\n2 2 0", {}),
        ("Γ(ω);ω (eV)\n0;-1\n1,5;0\n0;2", {}),
        ("# Gamma omega\n0 -1\n1.5 0\n0 2", {}),
        ("Gamma,w\neV,eV\n0,-1\n1.5,0\n0,2", {}),
        ("note,w,Gamma\nedge,-1,0\n,0,1.5\nupper edge #2,2,0", {}),
        ('w,Gamma,note\n-1,0,"low, sharp"\n0,1.5,50% of it\n2,0', {}),
        ("w\tnote\tIm Delta\n-1\tlower edge\t0\n0\tpeak\t-1.5\n2\t\t0", {}),
        ("# -Im Delta(w) [eV]  error  w [eV]\n0 1 -1\n1.5 1 0\n0 1 2", {}),
        ("w Im[Delta]\n-1 0\n0 1.5\n2 0", {}),
        ("Gamma vs omega\n-1 0\n0 1.5\n2 0", {}),
        ("Gamma,w\n-1,0\n0,1.5\n2,0", {"columns": (1, 2)}),
    ],
)
def test_forms_of_one_triangle(text, options):
    np.testing.assert_allclose(gamma_of(text, **options)(np.array([-0.5, 0, 1])), [0.75, 1.5, 0.75])


def test_the_manuals_table_and_config_go_together(capsys):
    manual = (ROOT / "docs" / "files.md").read_text("utf-8")
    table, config = re.findall(r"```\w+\n(.*?)```", manual, re.DOTALL)[:2]
    write("bath.dat", table)
    inline(capsys, "check", write("a.toml", config))
    assert gamma_of(table)(np.array([0.5])) == pytest.approx(0.45)


def test_steps_halves_and_three_columns():
    np.testing.assert_allclose(
        gamma_of("2 0\n1 0\n1 3\n-1 3", steps=True)(np.array([0.99, 1.01])), [3, 0]
    )
    with pytest.raises(InputError, match="blocks that follow each other"):
        gamma_of("-1 1\n0 2\n1 1\n-1 2\n0 4\n1 2", steps=True)
    np.testing.assert_allclose(gamma_of("0.1 2\n1 0", mirror=True)(np.array([-0.55, 0])), [1, 2])
    omega = np.linspace(-40, 40, 801)
    delta = 1 / (omega + 1j)
    rows = np.column_stack([omega, delta.real, delta.imag])
    np.testing.assert_allclose(gamma_of(as_text(rows, ""))(omega), -delta.imag, rtol=1e-5)
    np.testing.assert_allclose(
        gamma_of(as_text(rows[400:], ""), mirror=True)(omega), -delta.imag, rtol=1e-5
    )
    with pytest.raises(InputError, match="Im Delta implies"):
        gamma_of(as_text(rows / [1, 1, np.pi], ""))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-1 0\n0 -1\n1 0", "line 2.*wrong sign.*bath.quantity"),
        ("-1 0 0\n0 0 1\n1 0 0", "line 2.*wrong sign"),
        ("# w -Im Delta/pi\n-1 0\n0 1\n1 0", "factor of pi"),
        ("-1 1\n0 -0.2\n1 1", "line 2.*negative"),
        ("0.314 0 -1\n0.942 0 -0.5\n1.570 0 -0.3\n2.198 0 -0.2", "Matsubara"),
        ("-3 0 0.5\n-1 0 1\n1 0 -1\n3 0 -0.5", "Matsubara"),
        ("-1 0\n0 1\n0 2\n1 0", "line 3.*another value on line 2"),
        ("0.5 1\n1 1\n4 0", "do not cover the Fermi level"),
        ("-1 0\n0 nan\n1 0", "line 2.*'nan'"),
        ("-1 O\n0 1\n1 0", "line 1.*'O'"),
        ("w,Gamma\nn/a,0.5\n0,1\n1,0", "line 2.*'n/a'"),
        ("-1,0\n#DIV/0!,0.5\n1,0", "line 2.*NaN"),
        ("about -1.0 0.5\n0 1\n1 0", "line 1.*3 columns"),
        ("-1 0\n0 1\n1", "line 3.*1 columns"),
        ("-1,0,0\n0,,1\n1,0,0", "line 2.*empty"),
        ("-1;0,5\n0;1.500\n1;0", "decimal comma"),
        ("-1 0 0 0\n1 0 0 0", "4 columns"),
        ("omega gamma", "no rows"),
        ("w Gamma Gamma x\n-1 0 0 0\n1 0 0 0", "4 columns"),
        ("Gamma,w\n0,-1\nn/a,0\n0,1", "line 3.*'n/a'"),
        ("Gamma/pi,w\n0,-1\n1,0\n0,1", "factor of pi"),
        ("w rho\n-1 0\n0 1\n1 0", "neither Delta nor Gamma.*bath.quantity"),
        ("w Im Sigma\n-1 0\n0 1\n1 0", "neither Delta nor Gamma"),
    ],
)
def test_what_is_ambiguous_names_its_cause_and_line(text, message):
    with pytest.raises(InputError, match=message):
        gamma_of(text)


@settings(shared_folder, max_examples=60)
@given(st.permutations(range(5)), st.sampled_from([",", ";", "\t", " ", ", "]))
def test_named_columns_may_come_in_any_order(order, mark):
    omega = np.linspace(-3, 3, 121)
    delta = omega - np.sqrt(omega - 2 + 0j) * np.sqrt(omega + 2 + 0j)
    rows = [("omega", "ReDelta", "ImDelta", "label", "index")]
    rows += zip(omega, delta.real, delta.imag, ["ok"] * 121, range(121), strict=True)
    found = gamma_of("\n".join(mark.join(str(row[k]) for k in order) for row in rows))
    np.testing.assert_allclose(found(omega), -delta.imag, rtol=1e-12)


def test_a_density_of_states_is_found_by_its_name():
    PATH.write_text("integrated,DOS,Energy\n0,0,-1\n0.5,1,0\n1,0,1")
    assert read_band(PATH, TableOptions(), lambda _: None).variance == pytest.approx(1 / 6)


def test_a_real_mesh_without_zero_is_not_taken_for_matsubara():
    assert gamma_of("-3 0\n-1 1\n1 1\n3 0")(np.zeros(1)) == [1]


HALF = np.linspace(0, 2, 41)


@pytest.mark.parametrize(
    ("energies", "density"),
    [
        (HALF, np.sqrt(4 - HALF**2) / (2 * np.pi)),
        (-HALF, np.sqrt(4 - HALF**2)),
        (HALF + 0.025, np.sqrt(4 - HALF**2)),
        (HALF, HALF / 2),
        (HALF + 1, 3 / 8 * HALF * (2 - HALF)),
    ],
    ids=["semicircle", "lower half", "centers of bins", "Dirac", "gap"],
)
def test_half_a_band_needs_mirror_either_way(energies, density):
    rows = np.column_stack([energies, density])
    with pytest.raises(InputError, match=r"lattice\.mirror = true.*lattice\.mirror = false"):
        band_of(rows)
    assert band_of(rows, mirror=True).mean == pytest.approx(0)
    mean = np.average(energies, weights=density)
    assert band_of(rows, mirror=False).mean == pytest.approx(mean, rel=0.03)


def test_a_whole_band_may_start_at_zero():
    assert band_of(np.column_stack([HALF, HALF * (2 - HALF)])).mean == pytest.approx(1)


def green(energies, density, z):
    """Returns the Hilbert transform of the normalised density, by a direct sum."""
    return (density / (z[:, None] - energies)).sum(axis=1) / density.sum()


def test_the_dips_of_a_smearing_are_filled():
    energies = np.linspace(-3, 3, 301)
    cosines = np.cos(np.pi * (np.arange(30) + 0.5) / 30)
    x = (energies[:, None] - np.add.outer(cosines, cosines).ravel()) / 0.2
    density = ((1.5 - x**2) * np.exp(-(x**2))).mean(axis=1)  # Methfessel-Paxton, first order
    assert density.min() < -0.01 * density.max()
    band = band_of(np.column_stack([energies, density]))
    z = np.linspace(-1.5, 1.5, 7) + 0.3j
    assert band.density.values.min() >= 0
    np.testing.assert_allclose(band.hilbert(z), green(energies, density, z), atol=1e-3)
    with pytest.raises(InputError, match="more than a smearing explains"):
        band_of(np.column_stack([energies, density * np.sign(energies + 1)]))


@pytest.mark.parametrize("counts", [0.1, 3, 100])
def test_a_long_histogram_keeps_its_integrals(counts):
    energies = np.linspace(-2.2, 2.2, 20_000)
    density = np.random.default_rng(2).poisson(counts * np.sqrt(np.maximum(4 - energies**2, 0)))
    z = np.linspace(-2, 2, 7) + 0.1j
    band = band_of(np.column_stack([energies, density]))
    assert len(band.density.nodes) == 5000 and band.density.values.min() >= 0
    assert band.mean == pytest.approx(np.average(energies, weights=density), abs=1e-10)
    np.testing.assert_allclose(band.hilbert(z), green(energies, density, z), atol=1e-5)
    gamma = gamma_of(PATH.read_text())
    weight = density.sum() * (energies[1] - energies[0])
    np.testing.assert_allclose(gamma.hilbert(z) / weight, green(energies, density, z), atol=1e-5)


def doscar(energies, densities, ions=0, below=0.0):
    """Returns the text of a DOSCAR, which has ``below`` states under its lowest energy."""
    step = energies[1] - energies[0]
    densities = np.array(densities)
    densities[:, 0] += below / step
    sizes = f"{energies[-1]:16.8f}{energies[0]:16.8f}{len(energies):5d}{4.6:16.8f}{1:16.8f}"
    total = np.column_stack([energies, *densities, *np.cumsum(densities * step, axis=1)])
    projected = np.column_stack([energies, np.ones((len(energies), 9 * len(densities)))])
    head = f"   {ions}   {ions}   1   0\n  0.55E+02  0.38E-09  0.38E-09  0.38E-09  0.5E-15"
    blocks = [as_text(total, sizes), *[as_text(projected, sizes)] * ions]
    return "\n".join([head, "  1.0E-004", "  CAR ", " SrVO3 # 1", *blocks])


@pytest.mark.parametrize(
    ("points", "spins", "ions", "below", "columns"),
    [(101, 1, 0, 0, (1, 2)), (101, 1, 3, 8, None), (101, 2, 2, 0, None), (10_001, 1, 0, 0, None)],
)
def test_a_doscar_gives_its_total_density(points, spins, ions, below, columns):
    energies = np.linspace(3, 8, points)
    triangle = np.maximum(1 - np.abs(energies - 5), 0)
    band = band_of(doscar(energies, [triangle] * spins, ions, below), columns=columns)
    assert (band.mean, band.variance) == pytest.approx((5, 1 / 6))


def test_what_a_doscar_leaves_open_is_refused():
    energies = np.linspace(3, 8, 101)
    text = doscar(energies, [np.maximum(1 - np.abs(energies - e), 0) for e in (5, 6)], ions=1)
    with pytest.raises(InputError, match=r"2 densities of states that differ.*lattice\.columns"):
        band_of(text)
    assert band_of(text, columns=(1, 3)).mean == pytest.approx(6)
    with pytest.raises(InputError, match=r"columns = \[1, 2\] or \[1, 3\]"):
        band_of(text, columns=(1, 4))
    with pytest.raises(InputError, match="has 94 rows of 5 columns, but needs 101"):
        band_of("\n".join(text.split("\n")[:100]))


@pytest.mark.parametrize(
    ("piece", "repeats", "axis", "message"),
    [
        ("1 1\n", 1_000_001, "real", "1,000,000 rows"),
        ("\r", 60_000_000, "real", "1,000,000 rows"),
        ("1 ", 30_000_000, "real", "100,000 characters"),
        ("1 " * 1001 + "\n", 10, "matsubara", "1,000 columns"),
        ("1 " * 999 + "\n", 30_000, "matsubara", "5,000,000 fields"),
        ("1 " * 13 + "\n", 140_000, "matsubara", "138,888 rows"),
        ("1 999999999*0\n", 9999, "time", "is not a finite number"),
        ("0 0 0 -1 0\n999999999 9999 9999 -1 0\n", 1, "time", "needs over 8 times"),
        ("1", 2**26 + 1, "real", "64 MiB"),
    ],
    ids=["rows", "lines", "line", "columns", "fields", "matrix", "repeats", "indices", "bytes"],
)
def test_a_table_beyond_a_limit_is_refused_quickly(piece, repeats, axis, message):
    PATH.write_text(piece * repeats)
    config = write(
        "a.toml", f"model = {{U = 1, beta = 5}}\nbath = {{file = '{PATH}', axis = '{axis}'}}"
    )
    assert message in capped("check", config).stderr
    PATH.unlink()
