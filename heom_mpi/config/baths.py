"""From a checked ``[bath]`` table, or from arrays, to a reservoir."""

from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.continuation import Continued, continued
from heom_mpi.bath.lorentzians import Lorentzians, adjoint, spectral_part
from heom_mpi.bath.matsubara_data import MatsubaraData
from heom_mpi.bath.modes import Modes
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.bath.reservoir import Reservoir
from heom_mpi.bath.shapes import Hybridization, Semicircle, Tabulated
from heom_mpi.config import schema
from heom_mpi.errors import InputError, errors_in
from heom_mpi.formats import triqs
from heom_mpi.formats.matsubara_files import read_matsubara_archive, read_matsubara_table
from heom_mpi.formats.spectrum_table import Notify, TableOptions, positive_table, read_gamma
from heom_mpi.storage.files import is_hdf5


def reservoir(
    shapes: list[Hybridization], flavours: int, temperature: float, mu: float
) -> Reservoir:
    """The shapes fill the flavours in order, and repeat for further orbitals and spins."""
    sizes = [shape.delta(np.array([1j * shape.reach])).shape[-1] for shape in shapes]
    if sum(sizes) not in (1, flavours // 2, flavours):
        raise InputError(
            f"the bath has blocks of sizes {sizes}, which fit neither the model's "
            f"{flavours // 2} orbital(s) nor its {flavours} spin-orbitals"
        )
    repeats = flavours // sum(sizes)
    blocks = np.split(np.arange(flavours), np.cumsum(sizes * repeats)[:-1])
    parts = zip((tuple(block.tolist()) for block in blocks), shapes * repeats, strict=True)
    return Reservoir(flavours=flavours, parts=tuple(parts), temperature=temperature, mu=mu)


def table_options(table: dict[str, Any]) -> TableOptions:
    options = {
        key: table[key] for key in ("quantity", "steps", "outside", "mirror") if key in table
    }
    return TableOptions(tuple(table["columns"]) if "columns" in table else None, **options)


def shapes_of(bath: dict[str, Any], folder: Path, notify: Notify) -> list[Hybridization]:
    kind = bath["kind"]
    if kind == "file":
        return _from_file(folder / Path(bath["file"]).expanduser(), bath, notify)
    if kind == "exponents":
        return [exponents(*(np.array(bath[key]) @ [1, 1j] for key in schema.EXPONENT_KEYS))]
    lists = [bath["gamma"], bath["width"], bath.get("center", [0.0])]
    if kind == "lorentzian":
        return [lorentzians(*map(np.array, lists))]
    if max(map(len, lists)) > 1:
        raise InputError(
            f'gamma, width and center take lists only for kind = "lorentzian", not "{kind}"'
        )
    height, width, center = (values[0] for values in lists)
    shape = Semicircle if kind == "semicircle" else Tabulated.flat
    return [shape(height=height, width=width, center=center)]


def lorentzians(gamma: Array, width: Array, center: Array) -> Lorentzians:
    """``gamma`` has one number, or one Hermitian matrix, for each term."""
    gamma = gamma[:, None, None] if gamma.ndim == 1 else gamma
    if len({len(gamma), len(width), len(center)} - {1}) > 1:
        raise InputError("gamma, width and center must have the same length")
    _, width, center = np.broadcast_arrays(gamma[:, 0, 0], width, center)
    require_hermitian(gamma)
    if np.linalg.eigvalsh(gamma).min() < -1e-12 * np.abs(gamma).max():
        raise InputError("gamma must not be negative")
    return Lorentzians(center - 1j * width, gamma * width[:, None, None] + 0j)


def require_hermitian(gamma: Array) -> None:
    if gamma.ndim != 3 or gamma.shape[1] != gamma.shape[2] or not np.isfinite(gamma).all():
        raise InputError("gamma must hold finite numbers, or square matrices of them")
    if np.abs(gamma - adjoint(gamma)).max() > 1e-9 * np.abs(gamma).max():
        raise InputError(
            "gamma must be real, or a Hermitian matrix: it is (i/2)(Delta - Delta†), not Delta"
        )


def exponents(ck_plus: Array, vk_plus: Array, ck_minus: Array, vk_minus: Array) -> Modes:
    """C±(t) = sum_k ck exp(-vk t), as in QuTiP's FermionicBath. Conjugate rates share a mode."""
    if len(ck_plus) != len(vk_plus) or len(ck_minus) != len(vk_minus):
        raise InputError("each list of ck needs a list of vk of the same length")
    if not (np.concatenate([vk_plus, vk_minus]).real > 0).all():
        raise InputError("every vk needs a positive real part")
    paired = len(vk_plus) == len(vk_minus) and np.allclose(
        vk_plus.conj(), vk_minus, rtol=1e-12, atol=0
    )
    rates, empty, filled = vk_minus, ck_minus, ck_plus.conj()
    if not paired:
        rates = np.concatenate([vk_minus, vk_plus.conj()])
        empty, filled = np.concatenate([empty, 0 * filled]), np.concatenate([0 * empty, filled])
    scale = np.sqrt(np.abs(empty) + np.abs(filled))
    scale[scale == 0] = 1
    return Modes(
        rates=np.diag(rates),
        coupling=scale[None] + 0j,
        empty=(empty / scale)[:, None],
        filled=(filled / scale)[:, None],
    )


def _from_file(path: Path, bath: dict[str, Any], notify: Notify) -> list[Hybridization]:
    if bath.get("axis") == "matsubara":
        return [_from_matsubara_file(path, bath, notify)]
    mu = bath.get("mu", 0.0)
    if not is_hdf5(path):
        gamma = read_gamma(path, table_options(bath), mu, notify)
        return [Tabulated(PiecewiseLinear(gamma.nodes, gamma.values[:, None, None]))]
    if unused := [key for key in ("columns", "steps", "mirror", "quantity") if key in bath]:
        raise InputError(f"{unused[0]} does not apply to a TRIQS archive")
    blocks = triqs.read_hybridization(path, bath.get("dataset"), notify)
    blocks.sort(key=lambda block: triqs.is_spin_down(block.name))
    return [_from_block(f"{path}, block {block.name}", block, bath, notify) for block in blocks]


def _from_matsubara_file(path: Path, bath: dict[str, Any], notify: Notify) -> Continued:
    if (unused := "columns" if is_hdf5(path) else "dataset") in bath:
        raise InputError(f"{unused} does not apply to this kind of file")
    if is_hdf5(path):
        omega, delta, name = read_matsubara_archive(path, bath.get("dataset"), notify)
        origin = f"{name} in {path.name}"
    else:
        omega, delta = read_matsubara_table(path, table_options(bath).columns, notify)
        origin = path.name
    with errors_in(str(path)):
        return continued(MatsubaraData.checked(omega, delta, bath.get("noise"), origin))


def _from_block(where: str, block: triqs.Block, bath: dict[str, Any], notify: Notify) -> Tabulated:
    if not block.omega[0] < bath.get("mu", 0.0) < block.omega[-1] and "outside" not in bath:
        raise InputError(
            f'{where}: the mesh does not cover the Fermi level; set bath.outside = "zero"'
        )
    gamma = spectral_part(block.values)
    return Tabulated(positive_table(block.omega, gamma, "Gamma", lambda _: where, notify))
