"""A hybridization on the imaginary axis, from the tables that QMC codes read."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.io.formats import time_table
from heom_mpi.io.formats.flavour_order import DISTINCT, as_matrices, has_both_spins
from heom_mpi.io.formats.gamma_table import require_hybridization
from heom_mpi.io.formats.notices import Notify
from heom_mpi.io.formats.numeric_table import Table, TableOptions, complex_columns, read_table
from heom_mpi.physics.bath.matsubara_data import FEWEST_FREQUENCIES
from heom_mpi.physics.bath.shapes import Source

LAYOUTS = (("omega", "re_delta", "im_delta"), *time_table.LAYOUTS)


def read_matsubara_table(
    path: Path, options: TableOptions, in_time: bool, temperature: float | None, notify: Notify
) -> tuple[Array, Array, Source]:
    """Returns w_n, the matrices Delta(i w_n) with spin up first, and what else the table says.

    A table that counts its times needs a ``temperature``.
    """
    table = read_table(path, options.columns, LAYOUTS)
    require_hybridization(table, options)
    if in_time or time_table.is_in_time(table):
        omega, delta = time_table.from_time(table, options, temperature, notify)
    else:
        omega, delta = _from_frequencies(table, options)
    return omega, delta, Source(origin=path.name, has_both_spins=has_both_spins(table, options))


def _from_frequencies(table: Table, options: TableOptions) -> tuple[Array, Array]:
    """Returns w_n and Delta, from the columns w_n, and Re Delta and Im Delta of each element."""
    blocks = _from_blocks(table, options)
    width = table.values.shape[1]
    if blocks is not None:
        omega, elements, options = blocks
    elif width % 2 == 0 or width < 3:
        raise table.error(
            0,
            f"has {width} columns, but Matsubara data need w_n, and then Re Delta "
            "and Im Delta of each element; choose with columns = [1, 2, 3]",
        )
    else:
        omega = table.values[:, 0]
        elements = complex_columns(table.values[:, 1:])
        _refuse_errors(table, elements, options)
    if not (omega > 0).any():
        raise table.error(0, "has no positive Matsubara frequency")
    # Delta(-i w) is the adjoint of Delta(i w), and holds nothing new.
    omega, elements = omega[omega >= 0], elements[omega >= 0]
    _refuse_im_before_re(table, omega, elements[:, 0])
    delta = as_matrices(table, elements, options, is_diagonal=blocks is not None)
    _refuse_positive_im(table, omega, delta)
    return omega, delta


def _from_blocks(table: Table, options: TableOptions) -> tuple[Array, Array, TableOptions] | None:
    """Returns the frequencies, a column for each flavour and the keys, if flavours come in blocks.

    iQIST numbers its blocks in a first column, and has all orbitals up first. It ends a row with
    the errors of Re Delta and Im Delta, or with spin down.
    """
    values = table.values
    first = values[:, 0]
    is_numbered = (
        values.shape[1] > 3 and (first[:FEWEST_FREQUENCIES] == first[0]).all() and first[0] % 1 == 0
    )
    if is_numbered:
        values = values[:, 1:]
    count = np.count_nonzero(values[:, 0] == values[0, 0])
    if (count == 1 and not is_numbered) or len(values) % count or values.shape[1] % 2 == 0:
        return None
    blocks = values.reshape(count, -1, values.shape[1])
    omega = blocks[0, :, 0]
    if len(omega) < FEWEST_FREQUENCIES or (blocks[:, :, 0] != omega).any() or values.shape[1] < 3:
        return None
    if is_numbered and values.shape[1] == 5:
        if count == 1 and not values[:, 3:].any():
            raise table.error(
                0,
                "the columns 5 and 6 are zero, and may be errors or a spin without a bath; set "
                "bath.columns to [2, 3, 4] for errors, or to [2, 3, 4, 5, 6] for a spin",
            )
        if (values[:, 3:] >= 0).all():
            blocks = blocks[..., :3]
        if options.layout is None and options.spin_order is None:
            options = replace(options, layout="spins")
    elements = complex_columns(blocks[..., 1:]).transpose(1, 2, 0).reshape(len(omega), -1)
    return omega, elements, options


def _refuse_errors(table: Table, elements: Array, options: TableOptions) -> None:
    """Refuses two pairs of columns if the second is nowhere negative, as error bars are."""
    if elements.shape[1] != 2 or table.meanings or options.layout or options.spin_order:
        return
    first, second = elements.T
    if first.imag.min() < 0 <= min(second.real.min(), second.imag.min()):
        numbers = list(options.columns or range(1, 6))
        raise table.error(
            0,
            f"the columns {numbers[3]} and {numbers[4]} are nowhere negative, and may be errors "
            f"or a spin without a bath; set bath.columns = {numbers[:3]} to leave them out, or "
            'bath.spin_order = "alternating" to read them as spin down',
        )


def _refuse_im_before_re(table: Table, omega: Array, element: Array) -> None:
    """Refuses a first element whose "real" part has the tail -1/w, and whose other part is less.

    For any bath -w Im Delta(i w) is positive and grows, while Re Delta falls faster.
    """
    upper = omega > omega.max() / 2
    middle = (omega > omega.max() / 4) & ~upper

    def is_imaginary_part(part: Array) -> bool:
        weight = -omega * part
        return bool(weight[upper].mean() > max(0, 0.9 * weight[middle].mean()))

    if (
        middle.any()
        and np.abs(element.imag[upper]).sum() < np.abs(element.real[upper]).sum() / 2
        and is_imaginary_part(element.real)
        and not is_imaginary_part(element.imag)
    ):
        raise table.error(
            0,
            "Im Delta seems to come before Re Delta, since only Im Delta falls like -1 / w_n; "
            "name the columns in a header, or swap them as in bath.columns = [1, 3, 2]",
        )


def _refuse_positive_im(table: Table, omega: Array, delta: Array) -> None:
    """Refuses a diagonal element with Im Delta(i w_0) > 0, as other conventions have."""
    parts = delta[np.argmin(omega)].diagonal().imag
    if parts.max() > DISTINCT * np.abs(parts).max():
        raise table.error(
            0,
            f"Im Delta(i w_0) is positive ({parts.max():.4g}), and must be negative. If the table "
            "holds the hole propagator F(i w) = Delta(-i w), as in w2dynamics, change the "
            "sign of its imaginary part alone; if it holds -Delta(i w), change both signs. Leave "
            "out columns of errors with bath.columns",
        )
