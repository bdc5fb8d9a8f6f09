"""A hybridization on the imaginary axis, from the tables that QMC codes read."""

from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.bath.matsubara_data import FEWEST, ROUNDED
from heom_mpi.errors import InputError
from heom_mpi.formats import flavour_order
from heom_mpi.formats.flavour_order import Notify
from heom_mpi.formats.imaginary_time import transformed
from heom_mpi.formats.numeric_table import Table, read_table
from heom_mpi.formats.spectrum_table import TableOptions


def read_matsubara_table(
    path: Path, options: TableOptions, in_time: bool, temperature: float | None, notify: Notify
) -> tuple[Array, Array]:
    """w_n and Delta, with spin up first. A table that counts its times needs a ``temperature``."""
    table = read_table(path, options.columns, (("omega", "re_delta", "im_delta"),))
    if in_time or _looks_like_time(table.values):
        return _from_time(table, options.layout, temperature, notify)
    if (blocks := _blocks(table.values)) is not None:
        return blocks[0], flavour_order.ordered_diagonal(path, blocks[1], options.layout, notify)
    if (width := table.values.shape[1]) % 2 == 0 or width < 3:
        raise table.error(
            0,
            f"has {width} columns, but Matsubara data need w_n, and then Re Delta "
            "and Im Delta of each element; choose with columns = [1, 2, 3]",
        )
    omega, columns = table.values[:, 0], table.values[:, 1::2] + 1j * table.values[:, 2::2]
    tail = omega * (np.abs(omega) >= np.abs(omega).max() / 2)
    return omega, flavour_order.as_matrices(path, columns, tail, options.layout, notify)


def _blocks(values: Array) -> tuple[Array, Array] | None:
    """The frequencies and one column for each flavour, if those follow each other in blocks.

    iQIST numbers them in a first column, and ends a row with two errors or with spin down.
    """
    first = values[:, 0]
    if is_numbered := values.shape[1] > 3 and first[0] == first[1] and not (first % 1).any():
        values = values[:, 1:]
    count = np.count_nonzero(values[:, 0] == values[0, 0])
    if count + is_numbered < 2 or len(values) % count or values.shape[1] % 2 == 0:
        return None
    blocks = values.reshape(count, -1, values.shape[1])
    if blocks.shape[1] < FEWEST or (blocks[:, :, 0] != blocks[0, :, 0]).any():
        return None
    pairs = (blocks[..., 1::2] + 1j * blocks[..., 2::2]).transpose(2, 0, 1)
    is_delta = (pairs.imag @ np.sign(blocks[0, :, 0])).sum(axis=1) < 0
    is_delta[0] = True
    return blocks[0, :, 0], np.concatenate(pairs[is_delta]).T


def _by_elements(values: Array) -> Array | None:
    """The matrices of ALPSCore's rows: the time's number, two flavours, Re and Im."""
    if values.shape[1] != 5 or (values[:, :3] % 1).any() or values[:, :3].min() != 0:
        return None
    times, size = (int(values[:, columns].max()) + 1 for columns in (0, slice(1, 3)))
    places = values[:, :3].astype(int)
    if len(np.unique(places, axis=0)) != len(values) or len(values) != times * size**2:
        return None
    matrices = np.zeros((times, size, size), dtype=complex)
    matrices[tuple(places.T)] = values[:, 3] + 1j * values[:, 4]
    return matrices


def _looks_like_time(values: Array) -> bool:
    """Numbered frequencies start at zero too, but no function of them grows again at the end."""
    if _by_elements(values) is not None:
        return True
    times, sizes = values[:, 0], np.abs(values[:, 1:])
    if times[0] != 0 or len(times) < 2 * FEWEST or not sizes.size:
        return False
    return bool((times % 1).any() or (sizes[-1] > sizes[len(sizes) * 3 // 4]).any())


def _from_time(
    table: Table, layout: str | None, temperature: float | None, notify: Notify
) -> tuple[Array, Array]:
    path, times = table.path, table.values[:, 0]
    if (matrices := _by_elements(table.values)) is not None:
        times = np.arange(len(matrices))
    else:
        columns = table.values[:, 1:][:, table.values[:, 1:].any(axis=0)]
        matrices = flavour_order.ordered_diagonal(path, columns, "spins", lambda _: None)
    if (
        times[0] != 0
        or len(times) <= 2 * FEWEST
        or not (np.diff(times) > 0).all()
        or not matrices.size
    ):
        raise table.error(0, f"Delta(tau) needs over {2 * FEWEST} times that rise from 0 to beta")
    if (np.diagonal(matrices, axis1=1, axis2=2).real.mean(axis=0) > 0).any():
        raise table.error(
            0,
            "Delta(tau) must be negative; choose its columns with the key columns, or if this is "
            "F(tau) = -Delta(beta - tau), convert it",
        )
    if layout is None and flavour_order.order_matters(matrices):
        raise InputError(f"{path}: set bath.layout to {flavour_order.ORDERS}, as ALPS has them")
    if is_counted := bool((np.diff(times) == 1).all()):
        if temperature is None:
            raise InputError(f"{path}: counts its times, so give the bath's temperature")
        beta = 1 / temperature
    else:
        beta = float(times[-1])
    size, source = matrices.shape[-1], "the temperature" if is_counted else "the last time"
    notify(
        f"{path}: is read as Delta(tau) of {size} flavour(s), with beta = {beta:g} from {source}"
    )
    is_even = np.abs(times - np.linspace(0, times[-1], len(times))).max() < ROUNDED * times[-1]
    return transformed(
        beta, flavour_order.in_our_order(matrices, layout), None if is_even else times
    )
