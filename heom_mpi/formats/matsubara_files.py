"""A hybridization on the Matsubara axis, from a table or a TRIQS archive."""

import math
import re
from pathlib import Path

import h5py
import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import Array
from heom_mpi.bath.matsubara_data import MOST, split_weiss_field
from heom_mpi.errors import InputError
from heom_mpi.formats import triqs
from heom_mpi.formats.numeric_table import read_table
from heom_mpi.formats.spectrum_table import Notify
from heom_mpi.storage.files import reading_hdf5

WEISS = re.compile(r"weiss|(^|_)g_?0(_|$)", re.IGNORECASE)
TIMES_PER_FREQUENCY = 20  # a transform of Delta(tau) is kept this far; beyond, its kinks show
MOST_FLAVOURS = 6


def read_matsubara_table(
    path: Path, columns: tuple[int, ...] | None, notify: Notify
) -> tuple[Array, Array]:
    """w_n, then Re and Im of Delta: of one element, of a matrix by rows, or of its diagonal."""
    table = read_table(path, columns, (("omega", "re_delta", "im_delta"),))
    count, odd = divmod(table.values.shape[1] - 1, 2)
    size = math.isqrt(count)
    if odd or not 0 < (size if size**2 == count else count) <= MOST_FLAVOURS:
        raise table.error(
            0,
            f"has {table.values.shape[1]} columns, but Matsubara data need w_n, and then Re Delta "
            "and Im Delta of each element; choose with columns = [1, 2, 3]",
        )
    values = table.values[:, 1::2] + 1j * table.values[:, 2::2]
    if size**2 != count:
        notify(f"{path}: the columns are read as {count} diagonal elements")
        return table.values[:, 0], values[:, :, None] * np.eye(count)
    if size > 1:
        notify(f"{path}: the columns are read as the rows of a matrix of size {size}")
    return table.values[:, 0], values.reshape(-1, size, size)


def read_matsubara_archive(
    path: Path, dataset: str | None, notify: Notify
) -> tuple[Array, Array, str]:
    """The frequencies, Delta with spin up first, and the name of the function that gave it."""
    with reading_hdf5(path) as file:
        functions = {
            name: sorted(blocks, key=lambda block: triqs.is_spin_down(block.name))
            for name, blocks in triqs.functions_in(file).items()
            if _axis(blocks[0])
        }
        name = _chosen(path, functions) if dataset is None else dataset.strip("/")
        if name not in functions:
            raise InputError(
                f"{path}: bath.dataset {name!r} is no function of Matsubara frequency or "
                f"imaginary time; those are: {', '.join(functions) or 'none'}"
            )
        if dataset is None:
            notify(f"{path}: the hybridization is read from {name}; bath.dataset chooses another")
        blocks = [_on_matsubara(path, group) for group in functions[name]]
    omega = blocks[0][0]
    values = np.array([block_diag(*row) for row in zip(*(v for _, v in blocks), strict=True)])
    if WEISS.search(name.rpartition("/")[2]):
        levels, values = split_weiss_field(omega, values)
        shown = ", ".join(f"{level:.6g}" for level in levels.diagonal().real)
        notify(f"{path}: {name} also holds the levels {shown}; the model must have those itself")
    return omega, values, name


def _axis(group: h5py.Group) -> str | None:
    tags = triqs.tag_of(group["mesh"]), triqs.tag_of(group)
    return next((a for a in ("ImFreq", "ImTime") if f"Mesh{a}" in tags or f"Gf{a}" in tags), None)


def _chosen(path: Path, functions: dict[str, list[h5py.Group]]) -> str:
    """Delta(i w_n), or else Delta(tau), or else the Weiss field; the outermost that is not zero."""
    ranked: dict[tuple[int, int], list[str]] = {}
    for name, blocks in functions.items():
        own, in_time = name.rpartition("/")[2], _axis(blocks[0]) == "ImTime"
        alone = len(functions) == 1 and not triqs.OTHER_FUNCTION.search(name)
        is_delta = triqs.HYBRIDIZATION.search(own) or alone
        if (is_delta or (WEISS.search(own) and not in_time)) and blocks[0]["data"][()].any():
            ranked.setdefault((in_time if is_delta else 2, name.count("/")), []).append(name)
    if not ranked:
        raise InputError(
            f"{path}: holds no hybridization on the Matsubara axis, only "
            f"{', '.join(list(functions)[:6]) or 'other data'}; if one of these is Delta, name it "
            "with bath.dataset"
        )
    if len(best := ranked[min(ranked)]) > 1:
        raise InputError(f"{path}: set bath.dataset to one of {', '.join(best)}")
    return best[0]


def _on_matsubara(path: Path, group: h5py.Group) -> tuple[Array, Array]:
    """At the positive frequencies."""
    mesh, values = group["mesh"], triqs.matrices_of(path, group)
    beta = float(mesh["beta" if "beta" in mesh else "domain/beta"][()])
    if _axis(group) == "ImTime":
        return _transformed(beta, values)
    flags = (mesh[key][()] for key in ("positive_freq_only", "start_at_0") if key in mesh)
    values = values if next(flags, "size" not in mesh) else values[len(values) // 2 :]
    return (2 * np.arange(len(values)) + 1) * np.pi / beta, values


def _transformed(beta: float, values: Array) -> tuple[Array, Array]:
    """int_0^beta exp(i w tau) Delta(tau), exactly for the cubic spline through the values."""
    from scipy.interpolate import CubicSpline  # it loads slowly

    steps = len(values) - 1
    count = min(MOST, steps // 2, max(steps // TIMES_PER_FREQUENCY, 32))
    omega = (2 * np.arange(count) + 1) * np.pi / beta
    spline, z = CubicSpline(np.linspace(0, beta, steps + 1), values), 1j * omega[:, None, None]
    ends = sum(spline([0, beta], order).sum(axis=0) / (-z) ** (order + 1) for order in range(3))
    phases = np.exp(1j * np.pi * np.arange(steps) / steps)[:, None, None]
    thirds = np.fft.ifft(6 * spline.c[0] * phases, axis=0, norm="forward")[:count]
    return omega, ends - thirds * np.expm1(z * beta / steps) / z**4
