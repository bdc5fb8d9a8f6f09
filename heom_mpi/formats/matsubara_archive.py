"""A hybridization on the imaginary axis, from a TRIQS archive."""

import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.matsubara_data import MOST, MatsubaraData, split_weiss_field
from heom_mpi.errors import InputError, errors_in
from heom_mpi.formats import triqs
from heom_mpi.formats.flavour_order import Notify
from heom_mpi.formats.imaginary_time import transformed
from heom_mpi.formats.triqs_blocks import BlockChoice, joined
from heom_mpi.storage.files import reading_hdf5

WEISS = re.compile(r"weiss|(^|_)g_?0(_|$)", re.IGNORECASE)
AXES = ("ImFreq", "ImTime", "DLRImFreq", "DLRImTime", "DLR")
FEWEST_FROM_POLES = 128  # frequencies at which a DLR function is evaluated


def read_matsubara_archive(
    path: Path, dataset: str | None, choice: BlockChoice, noise: float | None, notify: Notify
) -> MatsubaraData:
    with reading_hdf5(path) as file:
        functions = {
            n: blocks for n, blocks in triqs.functions_in(file).items() if _axis(blocks[0])
        }
        name = _chosen(path, functions) if dataset is None else dataset.strip("/")
        if name not in functions:
            raise InputError(
                f"{path}: bath.dataset {name!r} is no function of Matsubara frequency or "
                f"imaginary time; those are: {', '.join(functions) or 'none'}"
            )
        if dataset is None:
            notify(f"{path}: the hybridization is read from {name}; bath.dataset chooses another")
        blocks = {triqs.name_of(group): _on_matsubara(path, group) for group in functions[name]}
        with errors_in(f"{path}: {name}"):
            values = joined(file, {n: block[1] for n, block in blocks.items()}, choice, notify)
    omega, levels = next(iter(blocks.values()))[0], None
    if WEISS.search(name.rpartition("/")[2]):
        levels, values = split_weiss_field(omega, values)
        shown = ", ".join(f"{level:.6g}" for level in levels.diagonal().real)
        notify(f"{path}: {name} also holds the levels {shown}; the model must have those itself")
    with errors_in(str(path)):
        data = MatsubaraData.checked(omega, values, noise, f"{name} in {path.name}")
    return replace(data, levels=levels)


def _axis(group: h5py.Group) -> str | None:
    tags = triqs.tag_of(group["mesh"]), triqs.tag_of(group)
    return next((axis for axis in AXES if f"Mesh{axis}" in tags or f"Gf{axis}" in tags), None)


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
        return transformed(beta, values)
    if "DLR" in str(_axis(group)):
        return _from_poles(beta, group, values)
    flags = (mesh[key][()] for key in ("positive_freq_only", "start_at_0") if key in mesh)
    values = values if next(flags, "size" not in mesh) else values[len(values) // 2 :]
    return (2 * np.arange(len(values)) + 1) * np.pi / beta, values


def _from_poles(beta: float, group: h5py.Group, values: Array) -> tuple[Array, Array]:
    """A discrete Lehmann representation: Kaye, Chen, Parcollet, Phys. Rev. B 105, 235115 (2022).

    Its kernels are stored with the mesh. Their signs differ between releases, and are read off.
    """
    mesh, flat = group["mesh"], values.reshape(len(values), -1)
    poles, in_time = mesh["dlr_freq"][()] / beta, mesh["dlr_it/cf2it"][()]
    if _axis(group) == "DLRImFreq":
        inverse = 1 / (mesh["dlr_if/cf2if"][()] @ [1, 1j])
        z = 1j * (inverse[:, 0] * (poles[0] - poles[-1]) / (inverse[0, -1] - inverse[0, 0])).imag
        weights = np.linalg.solve(1 / (z[:, None] - poles), flat)
    else:
        weights = flat if _axis(group) == "DLR" else np.linalg.solve(in_time, flat)
        weights = -np.sign(in_time.sum()) * weights
    count = int(np.clip(beta * np.abs(poles).max(), FEWEST_FROM_POLES, MOST))
    omega = (2 * np.arange(count) + 1) * np.pi / beta
    return omega, (1 / (1j * omega[:, None] - poles) @ weights).reshape(count, *values.shape[1:])
