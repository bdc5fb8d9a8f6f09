"""From a checked ``[bath]`` table, or from arrays, to a reservoir."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.continuation import Continued, continued
from heom_mpi.bath.lorentzians import Lorentzians, adjoint, spectral_part
from heom_mpi.bath.matsubara_data import MatsubaraData, cleaned
from heom_mpi.bath.modes import Modes
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.bath.reservoir import Reservoir
from heom_mpi.bath.shapes import Hybridization, Semicircle, Tabulated
from heom_mpi.config import schema
from heom_mpi.errors import InputError, errors_in
from heom_mpi.formats import triqs
from heom_mpi.formats.matsubara_archive import read_matsubara_archive
from heom_mpi.formats.matsubara_table import read_matsubara_table
from heom_mpi.formats.spectrum_table import Notify, TableOptions, positive_table, read_gamma
from heom_mpi.formats.triqs_blocks import BlockChoice
from heom_mpi.model.local import LocalModel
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
        key: table[key]
        for key in ("quantity", "steps", "outside", "mirror", "layout")
        if key in table
    }
    return TableOptions(tuple(table["columns"]) if "columns" in table else None, **options)


def shapes_of(
    bath: dict[str, Any], folder: Path, notify: Notify, temperature: float | None = None
) -> list[Hybridization]:
    kind = bath["kind"]
    if kind == "file":
        path = folder / Path(bath["file"]).expanduser()
        return _from_file(path, bath, bath.get("temperature", temperature), notify)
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


def _from_file(
    path: Path, bath: dict[str, Any], temperature: float | None, notify: Notify
) -> list[Hybridization]:
    is_archive, is_real = is_hdf5(path), bath.get("axis", "real") == "real"
    unused = (
        ("columns", "steps", "mirror", "quantity")
        if is_archive
        else ("blocks",) + ("dataset",) * (not is_real)
    )
    if given := [key for key in unused if key in bath]:
        raise InputError(
            f"{given[0]} does not apply to {'a TRIQS archive' if is_archive else 'a table'}"
        )
    choice, dataset = BlockChoice(bath.get("layout"), bath.get("blocks")), bath.get("dataset")
    if is_real and is_archive:
        omega, delta = triqs.read_hybridization(path, dataset, choice, notify)
        if not omega[0] < bath.get("mu", 0.0) < omega[-1] and "outside" not in bath:
            raise InputError(
                f'{path}: the mesh does not cover the Fermi level; set bath.outside = "zero"'
            )
        return _by_blocks(
            positive_table(omega, spectral_part(delta), "Gamma", lambda _: str(path), notify)
        )
    if is_real:
        return _by_blocks(read_gamma(path, table_options(bath), bath.get("mu", 0.0), notify))
    if is_archive:
        data = read_matsubara_archive(path, dataset, choice, bath.get("noise"), notify)
    else:
        in_time = bath["axis"] == "time"
        omega, delta = read_matsubara_table(path, table_options(bath), in_time, temperature, notify)
    with errors_in(str(path)):
        if not is_archive:
            data = MatsubaraData.checked(omega, delta, bath.get("noise"), path.name)
        return [continued(data)]


def _by_blocks(table: PiecewiseLinear) -> list[Hybridization]:
    """The blocks along its diagonal, whose transforms cost less than the whole matrix's."""
    values = table.values if table.values.ndim > 1 else table.values[:, None, None]
    size = values.shape[-1]
    ends = [0, *(end for end in range(1, size + 1) if not values[:, :end, end:].any())]
    parts = (values[:, first:last, first:last] for first, last in pairwise(ends))
    return [Tabulated(PiecewiseLinear(table.nodes, part)) for part in parts]


def with_levels_of(
    model: LocalModel, reservoirs: Sequence[Reservoir], notify: Notify
) -> LocalModel:
    """A Weiss field holds the levels between the orbitals, which a config has no key for.

    They are taken over unless the model has some of its own.
    """
    for shape in (reservoir.parts[0][1] for reservoir in reservoirs):
        if isinstance(shape, Continued) and shape.data.levels is not None:
            given = np.kron(
                np.eye(model.flavours // len(shape.data.levels)), cleaned(shape.data.levels)
            )
            between, own = (levels - np.diag(levels.diagonal()) for levels in (given, model.levels))
            if between.any() and not own.any():
                notify(
                    f"{shape.data.origin} has levels between the spin-orbitals, of up to "
                    f"{np.abs(between).max():.6g}; the model takes them over"
                )
                model = LocalModel.checked(model.shifted(between).hamiltonian)
    return model
