"""What figures show, on made-up results, and that no label covers anything."""

import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.commands import ROOT, inline
from support.figures import assert_legible

import heom_mpi
from heom_mpi import InputError
from heom_mpi.app.batch.collection import SweepTable
from heom_mpi.app.batch.figure.layout import Layout, evenly_chosen, is_logarithmic
from heom_mpi.app.batch.figure.series import chosen_series, divergence
from heom_mpi.app.batch.figure.whole import sweep_figure
from heom_mpi.app.batch.rows import rows_of
from heom_mpi.results.labels import label
from heom_mpi.results.panels import View

STORED = ROOT / "tests" / "data" / "result-v1.h5"
BASE = heom_mpi.load(STORED)
OMEGA = np.linspace(-6, 6, 241)


def made_up(levels=((0.0,), (0.0,)), converged=True, response=None, **observables):
    """A result with a Lorentzian at each level (spin, orbital), and errors of 1%."""
    levels = np.array(levels)
    identity = np.eye(levels.shape[1])

    def green(z):
        return (1 / (z[:, None] - levels[:, None] + 0.5j))[..., None] * identity

    G, lowest = green(OMEGA), green(1j * BASE.matsubara.omega)
    occupations = 0.5 - np.arctan(2 * levels) / np.pi
    observables = {
        "temperature": 0.1,
        "mu": 0.0,
        "occupations": occupations,
        "filling": occupations.sum(),
        "magnetization": np.sum(occupations[0] - occupations[1]),
        "double_occupancy": occupations.prod(axis=0),
        "Z": np.exp(-np.abs(levels - 0.1)),
    } | observables
    error = {name: 0.01 * np.abs(value) for name, value in observables.items()}
    error |= {"A": np.full(G.shape[:3], 1e-3), "G": np.full(lowest.shape, 1e-3)}
    return replace(
        BASE,
        omega=OMEGA,
        G=G,
        Sigma=G,
        matsubara=replace(BASE.matsubara, G=lowest),
        observables=observables,
        error=error,
        problems=() if converged else ("it has not settled",),
        response=response or {},
        details={"config": json.dumps({"lattice": {"t": 1}, "model": {}})},
    )


def table_of(axes, result_at):
    points = list(itertools.product(*axes.values()))
    results = {row: result_at(*point) for row, point in enumerate(points)}
    rows = rows_of(results).values()
    columns = {name: np.array([row[name] for row in rows]) for name in next(iter(rows))}
    columns |= dict(zip(axes, map(np.array, zip(*points, strict=True)), strict=True))
    columns["point"] = np.arange(len(points))
    columns["converged"] = np.array([result.converged for result in results.values()])
    return SweepTable(list(axes), columns, results)


def drawn(table, **options):
    figure = sweep_figure(table, **options)
    assert_legible(figure)
    return figure


def legend_of(owner):
    legend = owner.legends[0] if hasattr(owner, "legends") else owner.get_legend()
    return [text.get_text() for text in legend.get_texts()]


def test_a_logarithmic_sweep_shows_what_was_asked_for_and_marks_an_unconverged_point():
    temperatures = np.geomspace(0.05, 2, 12)
    table = table_of(
        {"model.temperature": temperatures},
        lambda T: made_up(converged=T > 0.05, temperature=T, resistivity=T * T, hall=1 - T),
    )
    figure = drawn(table)
    resistivity, hall, number, _ = figure.axes
    assert (resistivity.get_xscale(), resistivity.get_yscale()) == ("log", "log")
    assert hall.get_yscale() == "linear" and legend_of(figure) == ["not converged"]
    np.testing.assert_allclose(resistivity.lines[-1].get_xydata(), [[0.05, 0.0025]])
    holes, electrons = number.containers
    (bars,) = holes[2]
    found = np.vstack([holes[0].get_xydata(), electrons[0].get_xydata()])
    np.testing.assert_allclose(found, np.transpose([temperatures, 1 / (1 - temperatures)]))
    assert np.ptp(bars.get_segments()[0][:, 1]) == pytest.approx(0.02 / 0.95)


@given(st.floats(1e-4, 10), st.floats(1.5, 1e3), st.integers(3, 50))
def test_geometric_values_are_told_from_even_ones(start, ratio, count):
    assert is_logarithmic(np.geomspace(start, ratio * start, count))
    assert not is_logarithmic(np.linspace(start, ratio * start, count))


@pytest.mark.parametrize(
    ("temperatures", "chi", "expected"),
    [
        ([0.7, 0.4, 0.5, 0.6], lambda T: 1 / (T - 0.446), 0.446),
        ([0.5, 0.6, 0.8], lambda T: 1 / (T - 0.446), 0.446),
        ([0.5, 0.6, 0.8], lambda T: 1 / (T + 0.01), None),
        ([0.1, 0.2, 0.4, 0.8], lambda T: np.exp(-0.5 / T) / T, None),
        ([0.1, 0.2, 0.3], lambda T: np.exp(-0.5 / T) / T, None),
    ],
    ids=["crossed", "approached", "Curie-Weiss", "a maximum", "a spin gap"],
)
def test_only_a_susceptibility_that_heads_for_a_divergence_is_inverted(temperatures, chi, expected):
    name = "staggered_susceptibility"
    table = table_of({"model.temperature": temperatures}, lambda T: made_up(**{name: chi(T)}))
    layout = Layout.of(table, None)
    (series,) = chosen_series(layout, None)
    assert series.label == label(name, "t", inverse=expected is not None)
    if expected:
        found = divergence(layout, layout.families[0], *series.curves[""])
        assert found.position == pytest.approx(expected)


def test_order_parameters_spins_and_orbitals_that_differ_get_their_own_curves():
    table = table_of(
        {"model.field": [0.0, 0.2, 0.4]}, lambda h: made_up([[-h, 1 - h, 1 - h], [h, 1 + h, 1 + h]])
    )
    figure = drawn(table)
    by_label = {axis.get_ylabel(): axis for axis in figure.axes}
    assert legend_of(figure) == ["orbital 1", "orbitals 2, 3", "↑", "↓"]
    assert [len(by_label[name].containers) for name in ("m", "Z", "n")] == [2, 4, 2]
    down = by_label["Z"].containers[3][0].get_ydata()
    np.testing.assert_allclose(np.array(down, float), np.exp(-np.array([0.9, 1.1, 1.3])))


def test_further_leads_and_sites_that_differ_get_columns_and_curves():
    def result_at(U):
        currents = {"current": np.array([3, -2, -1]) * U, "heat_current": np.array([1, 2, 4]) * U}
        first = made_up([[-U], [U]], **currents)
        return replace(first, _sites=(first, made_up([[U], [-U]])))

    table = table_of({"model.U": [1.0, 2.0]}, result_at)
    assert list(table.columns["bath_2_heat_current"]) == [4, 8]
    np.testing.assert_allclose(table.columns["current_error"], [0.03, 0.06])
    heat, current, order = drawn(table).axes[:3]
    assert len(heat.containers) == len(current.containers) == 3
    first, second = (np.array(curve[0].get_ydata(), float) for curve in order.containers)
    np.testing.assert_allclose([first, -second], 2 * [2 * np.arctan([2, 4]) / np.pi])


def test_x_chooses_the_key_and_keys_in_step_make_no_curves():
    table = table_of(
        {"model.U": [1.0, 2.0, 3.0], "model.beta": [2.0, 4.0]},
        lambda U, beta: made_up([[U / beta]] * 2, temperature=1 / beta),
    )
    table = table._replace(keys=["model.U", "model.J", "model.beta"])
    table.columns["model.J"] = table.columns["model.U"] / 4
    for x, axis_label, legend in (
        ("J", "J  [t]", ["β = 2", "β = 4"]),
        ("temperature", "T  [t]", ["U = 1", "U = 2", "U = 3"]),
        ("filling", "n", ["β = 2", "β = 4"]),
    ):
        figure = sweep_figure(table, x=x, quantities=["Z"])
        assert figure.axes[0].get_xlabel() == axis_label and legend_of(figure) == legend
    with pytest.raises(InputError, match=r"did you mean model\.beta"):
        sweep_figure(table, x="model.bta")


def test_a_sweep_over_the_bias_and_mu_is_a_map():
    biases, gates = np.linspace(-4, 4, 9), np.linspace(-2, 6, 5)
    table = table_of(
        {"model.bias": biases, "model.mu": gates},
        lambda V, mu: made_up(conductance=V * V + mu + 2, current=[V, -V], converged=V + mu < 10),
    )
    figure = drawn(table)
    axis = figure.axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("μ  [t]", "bias  [t]")
    image = axis.collections[0].get_array().reshape(9, 5)
    np.testing.assert_allclose(image, biases[:, None] ** 2 + gates + 2)
    np.testing.assert_allclose(axis.lines[0].get_xydata(), [[6, 4]])
    assert sweep_figure(table, x="bias").axes[0].get_ylabel() == "dI/dV  [e²/h]"


def test_a_column_runs_along_the_key_that_moves_it():
    axes = {"model.U": [1.0, 2.0], "model.mu": [-1.0, 0.0, 1.0]}
    table = table_of(axes, lambda U, mu: made_up([[U / 4 - mu]] * 2, mu=mu))
    for x in ("filling", "mu"):
        assert legend_of(sweep_figure(table, x=x, quantities=["Z"])) == ["U = 1", "U = 2"]


@pytest.mark.parametrize("as_map", [False, True])
@pytest.mark.parametrize("finished", [[1], [0, 5]])
def test_a_sweep_that_has_just_begun_is_drawn(finished, as_map):
    axes = {"model.beta": [1.0, 10.0, 100.0], "model.U": [1.0, 2.0]}
    asked = {"hall": 0.0, "uniform_susceptibility": np.inf, "resistivity": np.nan}
    keys, columns, results = table_of(axes, lambda *_: made_up(converged=False, **asked))
    for name in columns.keys() - {*keys, "point", "converged"}:
        columns[name][np.setdiff1d(range(6), finished)] = np.nan
    table = SweepTable(keys, columns, {row: results[row] for row in finished})
    figure = drawn(table, as_map=as_map, view=View((-1, 1)))
    assert legend_of(figure)[-1] == "not converged" and figure.axes[-1].get_xlim() == (-1, 1)


def test_a_users_text_stays_text_and_short():
    names = ["$\\frac$.dat", "a\nb $x$", "/a/long/path/" * 9 + "1", "/a/long/path/" * 9 + "2"]
    axes = {"lattice.file": names, "dmft.start": names}
    figure = drawn(table_of(axes, lambda a, b: made_up([[len(a) / 99]] * 2)), quantities=["Z"])
    assert len(set(legend_of(figure))) == 4


def chi_q(kind, height=1.0):
    shape = np.array([16, 16])
    q = np.indices(shape).reshape(2, -1).T / shape
    parts = {"q_shape": shape}
    if kind != "grid":
        q = q[8 * 16 : 8 * 16 + 9]
        parts = {}
    if kind == "path":
        parts = {"q_distance": q[:, 1], "q_labels": "X M", "q_label_distance": np.array([0, 0.5])}
    chi = height / (1 + 50 * np.square(q - [0.5, 0.375]).sum(axis=1))
    return {"spin": parts | {"q": q, "chi_q": chi, "chi_q_error": chi / 50, "unstable": chi > 5}}


@pytest.mark.parametrize("kind", ["path", "grid", "list"])
def test_chi_q_is_drawn_for_a_result_and_for_a_sweep(kind):
    figure = made_up(response=chi_q(kind)).plot()
    assert_legible(figure)
    x, y = figure.axes[0].lines[0].get_xydata().T
    assert y.max() == 1 and x[y.argmax()] == (7 if kind == "list" else 0.375)
    if kind == "grid":
        image = figure.axes[1].collections[0].get_array().reshape(17, 17)
        assert image[6, 8] == 1 and "(0.5, 0.375)" in figure.axes[1].get_title()
    table = table_of({"model.U": [1, 2, 6]}, lambda U: made_up(response=chi_q(kind, U)))
    assert list(table.columns["spin_chi_q_peak"]) == [1, 2, 6]
    assert legend_of(drawn(table).axes[1]) == ["U = 1", "U = 2", "U = 6", "past an instability"]


def test_a_transient_is_drawn_with_its_bands():
    times = np.linspace(0, 2, 21)
    result = heom_mpi.evolve(
        heom_mpi.hubbard(0.0, mu=0.3),
        heom_mpi.Bath.lorentzian(0.3, 2.0),
        1.0,
        times,
        initial="empty",
        drives=[("field", np.sin)],
        observables={"$up$": np.diag([0, 1, 0, 1])},
    )
    figure = result.plot(window=(0.5, 1.5))
    assert_legible(figure)
    axis = next(axis for axis in figure.axes if axis.get_ylabel() == "n per spin")
    assert legend_of(axis) == ["↑", "↓"] and len(axis.collections) == 2
    assert axis.get_xlim() == (0.5, 1.5)
    found = axis.lines[1].get_xydata()
    np.testing.assert_allclose(
        found[:, 1], np.interp(found[:, 0], times, result.dynamics["occupations"][:, 1, 0])
    )
    table = table_of({"model.U": [0.0, 1.0]}, lambda _: result)
    assert drawn(table).axes[-1].get_xlabel() == "time  [1/energy]"


@pytest.mark.parametrize(("window", "scale"), [(None, "symlog"), ((0.01, 3), "log")])
def test_frequencies_have_a_window_and_a_logarithmic_axis(window, scale):
    table = table_of({"model.U": [1.0, 2.0]}, lambda U: made_up([[U]] * 2, temperature=1e-3))
    of_sweep = drawn(table, quantities=["Z"], view=View(window, True))
    of_result = table.results[0].plot(window=window, log=True)
    assert_legible(of_result)
    for axis in (of_sweep.axes[-1], *of_result.axes[:2]):
        assert axis.get_xscale() == scale and window in (None, axis.get_xlim())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--window 1 -1", "the lower one first"),
        ("--window 0 1e300", "within"),
        ("--window 1e9 2e9", "lies outside"),
        ("--window 0 nan", "not a finite number"),
        ("--x model.U", "only to a sweep"),
    ],
)
def test_bad_options_are_refused(capsys, words, cause):
    assert cause in inline(capsys, "plot", STORED, "-o", "a.png", *words.split(), expect=2).err
    assert not Path("a.png").exists()


@given(st.integers(1, 200), st.integers(2, 13))
def test_the_chosen_points_have_both_ends_and_one_stride(count, most):
    chosen = evenly_chosen(range(count), most)
    assert (chosen[0], chosen[-1]) == (0, count - 1) and np.all(np.diff(chosen) > 0)
    assert len(set(np.diff(chosen[:-1]))) <= 1
    assert len(chosen) == count if count <= most else most / 2 <= len(chosen) <= most


def test_a_dozen_spectra_are_all_stacked_and_no_band_is_negative():
    def vague(U):
        result = made_up(((U / 10,), (U / 10,)))
        return replace(result, error=result.error | {"A": 200 * result.error["A"]})

    axes = drawn(table_of({"model.U": np.arange(1.0, 13)}, vague)).axes
    spectra = [axis for axis in axes if axis.get_ylabel().startswith("A(ω)")]
    assert len(spectra[0].lines) == 12
    bands = [band.get_paths()[0] for axis in spectra for band in axis.collections]
    assert min(band.vertices[:, 1].min() for band in bands) == 0
