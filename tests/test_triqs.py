from pathlib import Path

import h5py
import numpy as np
import pytest
from support.commands import inline

import heom_mpi
from heom_mpi import InputError
from heom_mpi.io.config.baths import shapes_of

STORED = Path(__file__).parent / "data" / "result-v1.h5"
OMEGA = np.linspace(-3, 5, 81)
DELTA = 0.5 / (OMEGA - 1 + 2j)


def described(group):
    """Every member's kind, type and attributes."""
    found = {"": dict(group.attrs)}

    def visit(name, item):
        if isinstance(item, h5py.Dataset):
            text = h5py.check_string_dtype(item.dtype)
            found[name] = (tuple(text) if text else str(item.dtype), item.ndim, dict(item.attrs))
        else:
            found[name] = dict(item.attrs)

    group.visititems(visit)
    return found


def test_export_has_the_layout_of_triqs(capsys):
    inline(
        capsys,
        "export",
        STORED,
        "--format",
        "triqs",
        "-o",
        "a.h5",
        "--window",
        "-9",
        "9",
        "--points",
        "901",
    )
    text, real, integer = (("utf-8", None), 0, {}), ("float64", 0, {}), ("int64", 0, {})
    meshes = {
        "w": ("MeshReFreq", {"min": real, "max": real, "size": integer}),
        "iw": (
            "MeshImFreq",
            {
                "beta": real,
                "statistic": text,
                "domain": {},
                "domain/beta": real,
                "domain/statistic": text,
                "size": integer,
                "positive_freq_only": ("int32", 0, {}),
            },
        ),
    }
    result = heom_mpi.load(STORED)
    with h5py.File("a.h5") as file:
        assert len(file) == 6
        for name, group in file.items():
            kind, members = meshes[name.split("_")[1]]
            expected = {"": {"Format": "BlockGf"}, "block_names": {"Format": "List"}}
            for number, block in enumerate(("up", "down")):
                expected |= {
                    f"block_names/{number}": text,
                    block: {"Format": "Gf"},
                    f"{block}/mesh": {"Format": kind},
                }
                expected |= {f"{block}/data": ("float64", 4, {"__complex__": "1"})}
                expected |= {f"{block}/mesh/{key}": value for key, value in members.items()}
            assert described(group) == expected
        data, half = file["G_iw/up/data"][:, 0, 0] @ [1, 1j], 1025
        assert (data[half], data[half - 1].conjugate()) == (result.matsubara.G[0, 0, 0, 0],) * 2
        assert file["G_iw/up/mesh/beta"][()] == pytest.approx(2.5)
    up, _ = shapes_of({"kind": "file", "file": "a.h5"}, Path(), lambda _: None)
    np.testing.assert_allclose(
        up.gamma(OMEGA).ravel(),
        -np.interp(OMEGA, result.omega, result.Delta[0, :, 0, 0].imag),
        atol=1e-9,
    )


def write_function(group, layout, values):
    tag = "Format" if layout == "current" else "TRIQS_HDF5_data_scheme"
    mesh = group.create_group("mesh")
    group["data"] = np.stack([values.real, values.imag], axis=-1)[:, None, None]
    group["data"].attrs["__complex__"] = np.bytes_("1")
    group.attrs[tag] = np.bytes_({"legacy": "GfReFreq", "matsubara": "GfImFreq"}.get(layout, "Gf"))
    if layout == "points":
        mesh.attrs[tag], mesh["points"] = np.bytes_("MeshReFreqPts"), OMEGA
    elif layout == "matsubara":
        mesh["domain/beta"] = 10.0
    else:
        mesh.update({"min": OMEGA[0], "max": OMEGA[-1], "size": len(OMEGA)})
        mesh.attrs.update({tag: "MeshReFreq"} if layout == "current" else {})


def write_archive(layout, functions):
    with h5py.File("a.h5", "w") as file:
        for name, factor in functions.items():
            group = file.create_group(name)
            group.attrs["Format" if layout == "current" else "TRIQS_HDF5_data_scheme"] = "BlockGf"
            group["block_names"] = np.array([b"down", b"up"])
            for block, share in (("down", 0.5), ("up", 1.0)):
                write_function(group.create_group(block), layout, factor * share * DELTA)


@pytest.mark.parametrize("layout", ["current", "legacy", "points"])
def test_every_layout_is_read_with_spin_up_first(layout):
    write_archive(layout, {"G": 3.0, "solver/Delta_cont_w": 0.0, "solver/Delta_recons_w": 1.0})
    notes = []
    up, down = shapes_of({"kind": "file", "file": "a.h5"}, Path(), notes.append)
    np.testing.assert_allclose(
        [up.gamma(OMEGA).ravel(), 2 * down.gamma(OMEGA).ravel()], [-DELTA.imag] * 2
    )
    assert "solver/Delta_recons_w" in notes[0]


@pytest.mark.parametrize(
    ("layout", "functions", "keys", "cause"),
    [
        ("matsubara", {"Delta": 1.0}, {}, "Delta is Matsubara or time data"),
        (
            "current",
            {"Delta_a": 1.0, "Delta_b": 2.0},
            {},
            "set bath.dataset to one of Delta_a, Delta_b",
        ),
        ("current", {"out/Sigma_freq_0": 1.0}, {}, "no hybridization.*only out/Sigma_freq_0"),
        ("current", {"G_w": 1.0}, {}, "no hybridization"),
        ("current", {"Gimp": 1.0}, {}, "no hybridization"),
        ("current", {"first": 1.0, "second": 0.0}, {}, "no hybridization"),
        ("current", {"Delta": 0.0}, {"dataset": "Delta"}, "zero everywhere"),
        ("current", {"Delta": -1.0}, {}, "negative"),
        ("current", {"Delta": 1.0}, {"dataset": "Delat"}, "on this axis are: Delta"),
    ],
)
def test_unusable_archives_name_the_cause(layout, functions, keys, cause):
    write_archive(layout, functions)
    with pytest.raises(InputError, match=cause):
        shapes_of({"kind": "file", "file": "a.h5", **keys}, Path(), lambda _: None)


@pytest.mark.parametrize(("name", "keys"), [("bath", {}), ("Sigma", {"dataset": "Sigma"})])
def test_a_function_of_another_name_is_read_if_it_is_alone_or_chosen(name, keys):
    write_archive("current", {name: 1.0})
    up, _ = shapes_of({"kind": "file", "file": "a.h5", **keys}, Path(), lambda _: None)
    np.testing.assert_allclose(up.gamma(OMEGA).ravel(), -DELTA.imag)


@pytest.mark.parametrize(("eps", "ratio"), [(1e-3, 1.3), (0.008, 10.0), (8.0, 2.0)])
def test_a_logarithmic_mesh_is_rebuilt_from_its_three_numbers(eps, ratio):
    falling = [8.0]
    while falling[-1] / ratio >= eps:
        falling.append(falling[-1] / ratio)
    omega = np.sort([*falling, *np.negative(falling)])
    with h5py.File("a.h5", "w") as file:
        group = file.create_group("Delta_w")
        write_function(group, "current", 1 / (omega - 1 + 2j))
        del group["mesh"]
        group.create_group("mesh").attrs["Format"] = "MeshReFreqLog"
        group["mesh"].update({"eps": eps, "w_max": 8.0, "ratio": ratio})
    keys = {"kind": "file", "file": "a.h5", "quantity": "im_delta"}
    (shape,) = shapes_of(keys, Path(), lambda _: None)
    np.testing.assert_allclose(shape.table.nodes, omega)
    np.testing.assert_allclose(shape.table.values.ravel(), 2 / ((omega - 1) ** 2 + 4))
    with h5py.File("a.h5", "r+") as file:
        file["Delta_w/mesh/eps"][()] = eps / ratio**3
    with pytest.raises(InputError, match="ascending mesh"):
        shapes_of({"kind": "file", "file": "a.h5"}, Path(), lambda _: None)
