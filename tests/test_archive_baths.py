"""Archives in every layout give back the bath and the levels that were written."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.archives import (
    BETA,
    MATSUBARA,
    REAL,
    add_function,
    add_structure,
    calculation,
    delta_of,
    unit_bath,
    weiss_of,
)
from support.commands import inline, write
from support.limits import capped

import heom_mpi
from heom_mpi import Bath, InputError, hubbard, solve_impurity
from heom_mpi.io.config.baths import shapes_of
from heom_mpi.io.formats.function_kinds import kinds_in_name
from heom_mpi.io.formats.triqs_bath import ArchiveKeys, read_triqs_bath
from heom_mpi.io.formats.triqs_blocks import BlockChoice
from heom_mpi.results.basis import UsersBasis

LOWEST = MATSUBARA[100]
shared_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def as_given(problem, matrix):
    """Returns a matrix among a problem's solved flavours in the user's own."""
    return UsersBasis(problem.model.basis).matrices(matrix)


def read(mesh="MeshImFreq", dataset=None, function=None, **choice):
    keys = ArchiveKeys(
        on_real_axis=mesh == "MeshReFreq",
        dataset=dataset,
        function=function,
        choice=BlockChoice(**choice),
    )
    with h5py.File("a.h5") as file:
        return read_triqs_bath(file, keys, lambda _: None)


def weights_in(bath, mesh="MeshImFreq"):
    if mesh == "MeshReFreq":
        return bath.delta[120] / unit_bath(mesh)[120]
    return bath.delta[0] / unit_bath("MeshImFreq")[100]


def random_weights(seed, blocks):
    """Returns a positive Hermitian matrix that links the flavours within each block."""
    random, size = np.random.default_rng(seed), sum(map(len, blocks.values()))
    weights = np.zeros((size, size), dtype=complex)
    for own in blocks.values():
        root = random.normal(size=(len(own), len(own), 2)) @ [0.2, 0.2j]
        weights[np.ix_(own, own)] = root @ root.conj().T + 0.1 * np.eye(len(own))
    return weights


@st.composite
def layouts(draw):
    """Returns each block's flavours, DFTTools' map for them if any, and the keys they need."""
    orbitals = draw(st.integers(2, 3))
    up, down = list(range(orbitals)), list(range(orbitals, 2 * orbitals))
    names = draw(st.sampled_from([("up", "down"), ("up", "dn"), ("Up", "Dn")]))
    kind = draw(st.sampled_from(["spins", "numbers", "labels", "one", "structure", "listed"]))
    order = draw(st.sampled_from(["alternating", "up_first"]))
    rows = up + down if order == "up_first" else np.column_stack([up, down]).ravel().tolist()
    places, keys = {}, {}
    if kind == "spins":
        blocks = list(zip(names, (up, down), strict=True))
    elif kind in ("numbers", "labels"):
        labels = ["-1", "0", "10"] if kind == "numbers" else ["z2", "xy", "x2y2"]
        form = draw(st.sampled_from(["{spin}_{label}", "{label}_{spin}"]))
        blocks = [
            (form.format(spin=names[f // orbitals], label=labels[f % orbitals]), [f]) for f in rows
        ]
    elif kind == "one":
        blocks, keys = [("ud", rows)], {"spin_order": order}
    else:
        shuffled = draw(st.permutations(rows))
        cut = draw(st.integers(1, len(rows) - 1))
        blocks = [("ud_0", shuffled[:cut]), ("ud_1", shuffled[cut:])]
        keys = {"blocks": {name: [f + 1 for f in own] for name, own in blocks}}
    if kind == "structure":
        places = {(n, k): ("ud", rows.index(f)) for n, own in blocks for k, f in enumerate(own)}
        keys = {"spin_order": order}
    return dict(blocks if kind == "labels" else draw(st.permutations(blocks))), places, keys


@shared_folder
@given(
    layouts(),
    st.sampled_from(["MeshImFreq", "MeshImTime", "MeshReFreq"]),
    st.integers(0, 1000),
)
def test_every_layout_of_blocks_is_read_back_and_none_is_guessed(layout, mesh, seed):
    Path("a.h5").unlink(missing_ok=True)
    blocks, places, keys = layout
    weights = random_weights(seed, blocks)
    parts = {name: delta_of(weights[np.ix_(own, own)], mesh) for name, own in blocks.items()}
    add_function("Delta", parts, mesh)
    add_structure(places)
    np.testing.assert_allclose(weights_in(read(mesh, **keys), mesh), weights, atol=1e-7)
    if keys:
        with pytest.raises(InputError, match=r"bath\.spin_order"):
            read(mesh)


def test_blocks_of_one_spin_need_a_structure_or_a_key():
    blocks = {"down_0": [3, 4], "down_1": [5], "up_0": [0, 1], "up_1": [2]}
    weights = random_weights(0, blocks)
    add_function("Delta", {n: delta_of(weights[np.ix_(own, own)]) for n, own in blocks.items()})
    with pytest.raises(InputError, match=r"no block_structure.*bath\.blocks"):
        read()
    with pytest.raises(InputError, match="each spin-orbital once"):
        read(blocks=dict.fromkeys(blocks, (1, 2)))
    with pytest.raises(InputError, match="only one of them"):
        read(layout="spins", spin_order="alternating")
    np.testing.assert_allclose(weights_in(read(layout="spins")), weights, atol=1e-12)
    add_structure(
        {(n, k): (n[:-2], 2 - f % 3) for n, own in blocks.items() for k, f in enumerate(own)}
    )
    turned = [2, 1, 0, 5, 4, 3]
    np.testing.assert_allclose(weights_in(read()), weights[np.ix_(turned, turned)], atol=1e-12)


def test_blocks_with_both_spins_may_follow_each_other():
    add_function(
        "Delta", {f"ud_{m}": delta_of(np.diag([1, 2]) + 2 * m * np.eye(2)) for m in (0, 1)}
    )
    for keys in ({"layout": "orbitals"}, {"spin_order": "alternating"}):
        np.testing.assert_allclose(weights_in(read(**keys)), np.diag([1, 3, 2, 4]), atol=1e-12)
    with pytest.raises(InputError, match=r"bath\.blocks"):
        read(spin_order="up_first")


def test_the_spins_of_one_orbital_are_not_taken_for_two_orbitals():
    add_function("Delta", {"up": delta_of(0.3), "down": delta_of(0.2)})
    with pytest.raises(InputError, match="has 2 spin-orbitals, but the model has 4"):
        calculation({"orbitals": 2}, axis="matsubara")


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("delta", ["Delta_iw", "hyb", "Hybridisation", "cthyb/Delta_tau", "Delta/3", "DeltaUp"]),
        ("weiss", ["G0-1", "G0loc_it1", "G0_iw/0", "G_0", "g0iw", "Weiss", "G0_cthyb", "G0_w"]),
        ("other", ["G_iw_cthyb", "Gimp-1", "G", "giw", "G_01", "ct_hyb/Sigma", "Delta_scan/G_w"]),
    ],
)
def test_a_name_says_what_a_function_is(kind, names):
    assert {name: kinds_in_name(name) for name in names} == {name: {kind} for name in names}


@pytest.mark.parametrize("name", ["G0-1", "G0loc_it1", "G0_iw/0"])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_weiss_field_is_taken_before_a_green_function(name, is_named):
    add_function(name, weiss_of(-0.4, 0.3))
    add_function("G_iw_cthyb", weiss_of(0.0, 1.3))
    bath = read(dataset=name if is_named else None)
    np.testing.assert_allclose(weights_in(bath), 0.3 * np.eye(2), atol=1e-7)
    np.testing.assert_allclose(bath.levels, -0.4 * np.eye(2), atol=1e-7)


@pytest.mark.parametrize("mesh", ["MeshImFreq", "MeshReFreq"])
def test_the_tail_tells_delta_where_the_name_does_not(mesh):
    for name in ("first", "G_bath", "weiss"):
        add_function(name, delta_of(0.8, mesh), mesh)
    for name in ("second", "G_iw"):
        add_function(name, weiss_of(0.5, 0.3, mesh), mesh)
    for name in ("first", "G_bath"):
        np.testing.assert_allclose(weights_in(read(mesh, name), mesh), 0.8 * np.eye(2))
    for name in ("second", "G_iw", "weiss"):
        with pytest.raises(InputError, match=r"1/w.*bath\.function"):
            read(mesh, name)
    assert read(mesh, "weiss", function="delta").levels is None
    axis = "real" if mesh == "MeshReFreq" else "matsubara"
    problem = calculation({}, axis=axis, dataset="second", function="weiss").problem
    np.testing.assert_allclose(problem.model.levels, 0.5 * np.eye(2), atol=3e-4)


def test_functions_without_data_are_passed_over():
    add_function("solver/Delta_iw", delta_of(0.3))
    add_function("solver/not_measured", {})
    add_function("solver/Delta_l", np.zeros((0, 1, 1)))
    assert read().name == "solver/Delta_iw"


LEVELS = np.array([[-0.2, 0.4], [0.4, 0.1]])


@pytest.mark.parametrize("beside", [None, "MeshImFreq", "MeshImTime"])
def test_without_interaction_g_is_the_archives_weiss_field(beside):
    weiss = weiss_of(LEVELS, 0.3 * np.eye(2))
    add_function("last_iter/G0_freq_0", weiss)
    if beside:
        add_function("last_iter/Delta_0", delta_of(0.3 * np.eye(2), beside), beside)
        add_function("last_iter/G0_freq_1", weiss_of(2 * LEVELS, 0.3 * np.eye(2)))
    config = {
        "model": {"U": 0, "orbitals": 2, "beta": BETA},
        "bath": {"file": "a.h5", "axis": "matsubara"},
        "solver": {"accuracy": 1e-2},
    }
    with pytest.warns(UserWarning) as notes:
        result = heom_mpi.run(config)
    assert "takes over its levels -0.2, 0.1" in str(notes[-1].message)
    np.testing.assert_allclose(result.matsubara.G[0, :20], weiss[100:120], atol=1e-4)
    assert result.observables["mu"] == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "keys", "diagonal"),
    [
        ({}, {}, [-0.2, 0.1]),
        ({"U": 2.0}, {}, [-0.2, 0.1]),
        ({"mu": 0.05}, {}, [-0.2, 0.1]),
        ({"mu": 0.0, "crystal_field": [-0.2, 0.1]}, {}, [-0.2, 0.1]),
        ({"filling": 1.0}, {}, [-0.15, 0.15]),
        ({"mu": 0.3}, {"levels": "file"}, [-0.2, 0.1]),
        ({"mu": 0.3}, {"levels": "model"}, [-0.3, -0.3]),
        ({"mu": 0.3}, {}, "another mu"),
        ({"crystal_field": [0.0, 0.0]}, {}, "another crystal_field"),
        ({"field": 0.1}, {}, "another field"),
    ],
)
def test_a_weiss_field_fills_in_the_levels_that_the_config_leaves_open(model, keys, diagonal):
    add_function("G0_iw", weiss_of(LEVELS, 0.3 * np.eye(2)))
    if isinstance(diagonal, str):
        with pytest.raises(InputError, match=rf"{diagonal}.*bath\.levels"):
            calculation({"orbitals": 2, **model}, axis="matsubara", **keys)
        return
    problem = calculation({"orbitals": 2, **model}, axis="matsubara", **keys).problem
    levels = as_given(problem, problem.model.levels)
    expected = np.diag(diagonal) + 0.4 * np.eye(2)[::-1]
    np.testing.assert_allclose(levels, np.kron(np.eye(2), expected), atol=1e-6)


def test_a_weiss_field_that_may_hold_the_hartree_term_needs_a_key():
    add_function("G0_iw", weiss_of(0.0, 0.3))
    with pytest.raises(InputError, match="Hartree"):
        calculation({"U": 2.0}, axis="matsubara")
    assert calculation({"U": 2.0}, axis="matsubara", levels="model").mu == 1.0
    assert calculation({"U": 2.0, "mu": 0.0}, axis="matsubara").mu == 0.0


def test_a_hamiltonian_from_python_must_agree_with_the_weiss_field():
    add_function("G0_iw", weiss_of(0.7, 0.3))
    bath = Bath.from_config(file="a.h5", axis="matsubara", dataset="G0_iw")
    with pytest.raises(InputError, match="another mu"):
        solve_impurity(hubbard(0.0), bath, 1 / BETA)


def test_a_weiss_field_of_another_bath_is_not_mixed_with_delta():
    add_function("Delta_iw", delta_of(0.3))
    add_function("G0_iw", weiss_of(0.7, 0.5))
    with pytest.raises(InputError, match=r"another hybridization.*bath\.dataset"):
        read()
    assert read(dataset="Delta_iw").levels is None
    add_function("elsewhere/Delta_iw", delta_of(0.5))
    np.testing.assert_allclose(read(dataset="elsewhere/Delta_iw").levels, 0.7 * np.eye(2))


@pytest.mark.parametrize(
    ("model", "keys", "level"),
    [
        ({"mu": 0.1}, {}, -0.4),
        ({"mu": 0.3}, {"levels": "file"}, -0.3),
        ({"mu": 0.1}, {"levels": "model"}, -0.1),
        ({"mu": 0.1}, {"quantity": "im_delta"}, -0.1),
    ],
)
def test_a_constant_in_delta_is_a_level(model, keys, level):
    add_function("Delta_w", delta_of(0.3, "MeshReFreq") - 0.3, "MeshReFreq")
    levels = calculation(model, **keys).problem.model.levels
    np.testing.assert_allclose(levels, level * np.eye(2), atol=1e-4)
    with pytest.raises(InputError, match=r"count twice.*bath\.levels"):
        calculation({"mu": 0.3})


def test_a_window_that_cuts_the_band_is_refused():
    add_function("Delta_w", delta_of(0.3, "MeshReFreq")[100:141], "MeshReFreq", REAL[100:141])
    with pytest.raises(InputError, match="window from -1 to 1"):
        calculation({})


def test_a_flat_band_may_have_its_edges_on_the_mesh():
    delta = 0.1 * np.log((REAL + 2 + 1e-12j) / (REAL - 2 + 1e-12j))
    delta[[80, 160]] = complex(np.inf, np.nan)
    add_function("Delta_w", delta[:, None, None], "MeshReFreq")
    found = calculation({}).problem.delta(np.array([1j]))[0]
    np.testing.assert_allclose(found, 0.1 * np.log((1j + 2) / (1j - 2)) * np.eye(2), atol=1e-4)
    with h5py.File("a.h5", "r+") as file:
        file["Delta_w/up/data"][81] = np.nan
    with pytest.raises(InputError, match="not only at single points"):
        calculation({})


@pytest.mark.parametrize("axis", ["real", "matsubara"])
def test_our_export_gives_back_a_bath_that_mixes_spins(axis, capsys):
    gamma = random_weights(1, {"a": [0, 3], "b": [1, 2]})
    bath = Bath.lorentzian(gamma, 1.0)
    result = solve_impurity(hubbard(0.0, orbitals=2), bath, 1 / BETA, accuracy=1e-2)
    heom_mpi.save(result, "result.h5")
    inline(capsys, "export", "result.h5", "--format", "triqs", "-o", "a.h5")
    problem = calculation({"orbitals": 2}, axis=axis).problem
    found = as_given(problem, problem.delta(np.array([LOWEST]))[0])
    np.testing.assert_allclose(found, gamma / (LOWEST + 1j), atol=3e-4)


def write_w2dynamics(levels, weights, impurities=1):
    """Writes two iterations, from G_0 = 1 / (i w + muimp - F*), indexed (band, spin)."""
    bands = len(levels) // 2

    def by_band(matrices):
        return matrices.reshape(-1, 2, bands, 2, bands).transpose(2, 1, 4, 3, 0)

    with h5py.File("a.h5", "w") as file:
        file[".axes/iw"] = MATSUBARA.imag
        file["dmft-last"] = h5py.SoftLink("/dmft-002")
        for step, factor in ((1, 2), (2, 1)):
            for number in range(1, impurities + 1):
                group = file.create_group(f"dmft-00{step}/ineq-00{number}")
                group["g0iw-full/value"] = by_band(weiss_of(levels, factor * weights))
                group["muimp-full/value"] = by_band(-levels)[..., 0]
                group["fiw/value"] = np.einsum(
                    "msmsw->msw", by_band(delta_of(factor * weights).conj())
                )
                group["muimp/value"] = np.einsum("msms->ms", group["muimp-full/value"])


@pytest.mark.parametrize(
    ("dataset", "factor", "is_full"),
    [(None, 1, True), ("dmft-001", 2, True), ("dmft-last/ineq-001/fiw/value", 1, False)],
)
def test_w2dynamics_gives_its_bath_and_levels(dataset, factor, is_full):
    weights = random_weights(2, {"up": [0, 1], "down": [2, 3]}).real
    levels = np.kron(np.diag([1, 0.5]), LEVELS)
    write_w2dynamics(levels, weights)
    keys = {"dataset": dataset} if dataset else {}
    problem = calculation({"orbitals": 2}, **keys).problem
    kept = 1 if is_full else np.eye(4)
    np.testing.assert_allclose(as_given(problem, problem.model.levels), kept * levels, atol=1e-12)
    found = as_given(problem, problem.delta(np.array([LOWEST]))[0])
    np.testing.assert_allclose(found, delta_of(factor * kept * weights)[100], atol=1e-4)


def test_one_of_several_impurities_must_be_chosen():
    write_w2dynamics(np.eye(2), np.eye(2), impurities=2)
    with pytest.raises(InputError, match=r"bath\.dataset.*dmft-last/ineq-002"):
        calculation({})


def declare(name, blocks, points, mesh):
    """Adds a function whose blocks declare so many points, and store none."""
    add_function(name, {f"up_{k}": np.ones((1, 1, 1)) for k in range(blocks)}, mesh)
    with h5py.File("a.h5", "r+") as file:
        for k in range(blocks):
            del file[f"{name}/up_{k}/data"]
            file[f"{name}/up_{k}"].create_dataset("data", (points, 1, 1), "f8", fillvalue=-1)


@pytest.mark.parametrize(
    ("functions", "blocks", "points", "mesh", "limit"),
    [
        (1, 1, 10**10, "MeshImFreq", "50,000,000 numbers"),
        (1, 1, 2 * 10**7, "MeshImTime", "2,000,001 points"),
        (1, 200, 10**6, "MeshReFreq", "50,000,000 numbers"),
        (100, 1, 10**6, "MeshImFreq", "50,000,000 numbers"),
    ],
)
def test_a_huge_archive_is_refused_before_it_is_read(functions, blocks, points, mesh, limit):
    for number in range(functions):
        declare(f"Delta_{number}", blocks, points, mesh)
    axis = "real" if mesh == "MeshReFreq" else "matsubara"
    text = f"model = {{U = 0, beta = {BETA}}}\nbath = {{file = 'a.h5', axis = '{axis}'}}"
    assert f"the limit of {limit}" in capped("check", write("a.toml", text)).stderr


def test_an_impurity_has_at_most_six_spin_orbitals():
    add_function("Delta", delta_of(np.eye(5)))
    with pytest.raises(InputError, match="10 spin-orbitals; the limit is 6"):
        shapes_of({"kind": "file", "file": "a.h5", "axis": "matsubara"}, Path(), print)
