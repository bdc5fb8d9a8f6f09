"""Write a result as TRIQS block Green's functions, with h5py alone."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.errors import InputError
from heom_mpi.io.formats import even_mesh
from heom_mpi.io.formats.columns import fermi_level
from heom_mpi.io.formats.notices import Notify
from heom_mpi.io.storage.files import write_hdf5
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.results.matsubara_tail import with_tail
from heom_mpi.results.result import Result, among_flavours, spectral_window

# DFTTools takes a self-energy only with these blocks, and by default with so many frequencies.
SPIN_BLOCKS = ("up", "down")
MIXED_BLOCK = "ud"
DFTTOOLS_FREQUENCIES = 1025
TAIL_REACH = 4  # times the spectrum's reach: TRIQS can fit a tail to frequencies that go so far
MOST_NUMBERS = 8_000_000  # a mesh's points times the spin-orbitals squared; takes about 2 GB
NOTED_LOSS = 0.02  # a window that leaves out a larger share of a function's weight gets a note


def export_triqs(
    result: Result,
    path: Path,
    notify: Notify,
    *,
    window: tuple[float, float] | None = None,
    points: int | None = None,
    n_iw: int | None = None,
) -> None:
    """Writes G_w, Sigma_w and Delta_w, and G_iw, Sigma_iw and Delta_iw, with the result's verdict.

    If spins mix, G_ud_w and so on have one block with all spin-orbitals. As TRIQS expects, all
    frequencies count from the Fermi level. The last three arguments are the command's options.
    """
    if origin := fermi_level(result):
        notify(f"frequencies count from the baths' mu, {origin:g}, as TRIQS expects")
    result = replace(result, omega=result.omega - origin, _sites=())
    omega = _real_mesh(result, window, points)
    n_iw = n_iw or _default_n_iw(result, notify)
    _require_size("--n-iw", 2 * n_iw, result)
    for name in ("Sigma", "Delta"):
        lost = even_mesh.weight_outside(result, name, omega)
        if lost > NOTED_LOSS:
            notify(f"{lost:.0%} of the weight of {name} is outside the mesh; --window widens it")

    real_mesh = {"min": omega[0], "max": omega[-1], "size": np.int64(len(omega))}
    domain = {"beta": _beta(result), "statistic": "F"}
    matsubara_mesh = {
        **domain,
        **{f"domain/{key}": value for key, value in domain.items()},  # for TRIQS 3.0 and 3.1
        "size": np.int64(2 * n_iw),
        "positive_freq_only": np.int32(0),
    }

    def write(file: h5py.File, name: str, axis: str, values: Array) -> None:
        mesh = ("MeshReFreq", real_mesh) if axis == "w" else ("MeshImFreq", matsubara_mesh)
        half = values.shape[-1] // 2
        spins = (values[:, :half, :half], values[:, half:, half:])
        blocks = dict(zip(SPIN_BLOCKS, spins, strict=True))
        _write_blocks(file.create_group(f"{name}_{axis}"), blocks, *mesh)
        if "spin_mixing" in result.details:
            _write_blocks(file.create_group(f"{name}_ud_{axis}"), {MIXED_BLOCK: values}, *mesh)

    def fill(file: h5py.File) -> None:
        file.attrs.update(converged=result.converged, fermi_level=origin)
        if not result.converged:  # TRIQS lists datasets, but no attributes
            file["NOT_CONVERGED"] = "\n".join(result.problems)
        for name in ("G", "Sigma", "Delta"):
            real = even_mesh.on_even_mesh(result.omega, among_flavours(result, name), omega)
            write(file, name, "w", real)
            known = among_flavours(result, name, matsubara=True)
            positive = with_tail(known, n_iw, has_constant=name == "Sigma")
            write(file, name, "iw", np.concatenate([adjoint(positive[::-1]), positive]))

    write_hdf5(path, fill)


def _beta(result: Result) -> float:
    """Returns 1/T, as the round number that T was made from if there is one.

    TRIQS compares two meshes by every digit of beta.
    """
    temperature = result.observables["temperature"]
    rounded = float(f"{1 / temperature:.12g}")
    return rounded if 1 / rounded == temperature else 1 / temperature


def _real_mesh(result: Result, window: tuple[float, float] | None, points: int | None) -> RealGrid:
    """Returns the even mesh of these options, which must lie within the result's frequencies."""
    first, last = result.omega[[0, -1]]
    if first == last:
        raise InputError(
            "the result has one real frequency, and a mesh of TRIQS needs two; use --format text"
        )
    lower, upper = window or even_mesh.default_window(result)
    if not first <= lower < upper <= last:
        raise InputError(
            f"--window needs MIN below MAX, within the result's frequencies {first:g} to {last:g}"
        )
    points = points or even_mesh.default_points(result, (lower, upper))
    _require_size("--points", points, result)
    return np.linspace(lower, upper, points)


def _default_n_iw(result: Result, notify: Notify) -> int:
    """Returns DFTTools' number of positive frequencies, or the result's if that is too few."""
    known = len(result.matsubara.omega)
    highest = (2 * DFTTOOLS_FREQUENCIES - 1) * result.matsubara.omega[0]
    is_enough = highest >= TAIL_REACH * np.abs(spectral_window(result)).max()
    if is_enough or known <= DFTTOOLS_FREQUENCIES:
        return DFTTOOLS_FREQUENCIES
    notify(f"at this temperature the tail needs more frequencies; give DFTTools n_iw = {known}")
    return known


def _require_size(option: str, points: int, result: Result) -> None:
    """Raises an ``InputError`` unless a mesh of so many points is within the limits."""
    orbitals = result.G.shape[-1]
    most = MOST_NUMBERS // (2 * orbitals) ** 2
    if not 2 <= points <= most:
        raise InputError(
            f"{option}: the mesh would have {points:,} point(s), but for {orbitals} orbital(s) it "
            f"needs 2 to {most:,}"
        )


def _write_blocks(
    group: h5py.Group, blocks: dict[str, Array], kind: str, mesh: dict[str, Any]
) -> None:
    """Fills a group with a BlockGf, whose blocks share a mesh of this ``kind``."""
    group.attrs["Format"] = "BlockGf"
    names = group.create_group("block_names")
    names.attrs["Format"] = "List"
    for number, (name, values) in enumerate(blocks.items()):
        names[str(number)] = name
        block = group.create_group(name)
        block.attrs["Format"] = "Gf"
        block["data"] = np.stack([values.real, values.imag], axis=-1)
        block["data"].attrs["__complex__"] = "1"
        block.create_group("mesh").attrs["Format"] = kind
        block["mesh"].update(mesh)
