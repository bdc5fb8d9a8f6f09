import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from heom_mpi import InputError
from heom_mpi.formats import numeric_table
from heom_mpi.formats.spectrum_table import TableOptions, read_band, read_gamma
from heom_mpi.formats.wannier import read_hr

PATH = Path("table.dat")
shared_folder = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150
)


def gamma_of(text, **options):
    PATH.write_text(text, "utf-8")
    return read_gamma(PATH, TableOptions(**options), 0.0, lambda _: None)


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


@shared_folder
@given(st.binary(max_size=60) | st.text('0123456789 \n\t,;."-eD#n', max_size=60).map(str.encode))
def test_any_bytes_give_a_spectrum_or_a_message(content):
    PATH.write_bytes(content)
    with contextlib.suppress(InputError):
        found = read_gamma(PATH, TableOptions(steps=True), 0.0, lambda _: None)
        assert (np.diff(found.nodes) > 0).all() and found.values.min() >= 0
    with contextlib.suppress(InputError):
        assert read_band(PATH, TableOptions(), lambda _: None).density.moments(1)[
            0
        ] == pytest.approx(1)
    with contextlib.suppress(InputError):
        assert read_hr(PATH).size >= 1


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


def test_steps_halves_and_three_columns():
    np.testing.assert_allclose(
        gamma_of("2 0\n1 0\n1 3\n-1 3", steps=True)(np.array([0.99, 1.01])), [3, 0]
    )
    np.testing.assert_allclose(gamma_of("0.1 2\n1 0", mirror=True)(np.array([-0.55, 0])), [1, 2])
    omega = np.linspace(-40, 40, 801)
    delta = 1 / (omega + 1j)
    text = "\n".join(f"{w} {d.real} {d.imag}" for w, d in zip(omega, delta, strict=True))
    np.testing.assert_allclose(gamma_of(text).values, -delta.imag)
    for changed in (delta + 1, delta.real + 1j * delta.imag / np.pi):
        with pytest.raises(InputError, match="Im Delta implies"):
            gamma_of(
                "\n".join(f"{w} {d.real} {d.imag}" for w, d in zip(omega, changed, strict=True))
            )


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
    ],
)
def test_what_is_ambiguous_names_its_cause_and_line(text, message):
    with pytest.raises(InputError, match=message):
        gamma_of(text)


@shared_folder
@given(st.permutations(range(5)), st.sampled_from([",", ";", "\t", " ", ", "]))
def test_named_columns_may_come_in_any_order(order, mark):
    omega = np.linspace(-40, 40, 401)
    delta = 1 / (omega + 1j)
    rows = [("omega", "ReDelta", "ImDelta", "label", "index")]
    rows += zip(omega, delta.real, delta.imag, ["ok"] * 401, range(401), strict=True)
    found = gamma_of("\n".join(mark.join(str(row[k]) for k in order) for row in rows))
    np.testing.assert_array_equal([found.nodes, found.values], [omega, -delta.imag])


def test_a_density_of_states_is_found_by_its_name():
    PATH.write_text("integrated,DOS,Energy\n0,0,-1\n0.5,1,0\n1,0,1")
    assert read_band(PATH, TableOptions(), lambda _: None).variance == pytest.approx(1 / 6)


def test_a_real_mesh_without_zero_is_not_taken_for_matsubara():
    assert gamma_of("-3 0\n-1 1\n1 1\n3 0")(np.zeros(1)) == [1]


def test_size_limits():
    with pytest.raises(InputError, match="1,000,000 rows"):
        gamma_of("1 1\n" * (numeric_table.MOST_ROWS + 1))
    with pytest.raises(InputError, match="64 MiB"):
        numeric_table.read_table(Path("/dev/zero"))
