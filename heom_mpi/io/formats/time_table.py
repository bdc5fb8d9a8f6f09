"""A hybridization from a table of Delta(tau)."""

import math

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.io.formats.flavour_order import DISTINCT, as_matrices, given_order
from heom_mpi.io.formats.imaginary_time import matsubara_transform
from heom_mpi.io.formats.notices import Notify
from heom_mpi.io.formats.numeric_table import Table, TableOptions, complex_columns
from heom_mpi.physics.bath.matsubara_data import FEWEST_FREQUENCIES, ROUNDED
from heom_mpi.physics.model.local import MAX_ORBITALS

LAYOUTS = (("time", "re_delta", "im_delta"), ("time", "delta"))
# Of Re Delta: an Im Delta is rounding below the first share. One of a single sign may be a faint
# bath too, below the second. One of both signs is noise below the third.
ROUNDING = 1e-10
FAINT = 1e-5
NOISE = 1e-2


def is_in_time(table: Table) -> bool:
    """Returns whether the header or the data show that the first column is a time.

    Numbered frequencies start at zero too, but no function of them grows again at the end.
    """
    if table.meanings[:1] == ("time",) or _by_elements(table.values) is not None:
        return True
    times = table.values[:, 0]
    sizes = np.abs(table.values[:, 1:])
    if times.min() != 0 or len(times) < 2 * FEWEST_FREQUENCIES or not sizes.size:
        return False
    return bool((times % 1).any() or (sizes[-1] > sizes[len(sizes) * 3 // 4]).any())


def from_time(
    table: Table, options: TableOptions, temperature: float | None, notify: Notify
) -> tuple[Array, Array]:
    """Returns w_n and the matrices Delta(i w_n) = int_0^beta dtau exp(i w_n tau) Delta(tau)."""
    elements = _by_elements(table.values)
    if elements is not None:
        times = np.arange(len(elements), dtype=float)
        order = given_order(options.layout, options.spin_order)
        options = TableOptions(layout="matrix", spin_order=order)
    else:
        times, columns = _at_distinct_times(table)
        elements = columns
        if _has_imaginary_parts(table, columns, options):
            elements = complex_columns(columns)
    if times[0] != 0 or len(times) <= 2 * FEWEST_FREQUENCIES or not elements.size:
        raise table.error(
            0, f"Delta(tau) needs over {2 * FEWEST_FREQUENCIES} times that rise from 0 to beta"
        )
    beta = float(times[-1])
    if (np.diff(times) == 1).all():
        if temperature is None:
            raise InputError(f"{table.path}: counts its times, so give the bath's temperature")
        beta = 1 / temperature
        notify(f"{table.path}: counts its times, up to beta = {beta:g} from the temperature")
    is_even = np.abs(times - np.linspace(0, times[-1], len(times))).max() < ROUNDED * times[-1]
    omega, delta = matsubara_transform(beta, elements[:, :, None], None if is_even else times)
    if delta[0, 0, 0].imag <= 0:
        delta = as_matrices(table, delta[:, :, 0], options, is_diagonal=False)
    parts = delta[0].diagonal().imag
    if parts.max() > 0:
        raise table.error(
            0,
            "Delta(tau) must be negative; choose its columns with the key columns, or if this is "
            "the hole propagator F(tau) = -Delta(beta - tau), or -Delta(tau), convert it",
        )
    return omega, delta


def _by_elements(values: Array) -> Array | None:
    """Returns the matrix's elements at each time, if the rows are those of ALPSCore.

    Those have the time's number, two flavours, Re and Im.
    """
    if values.shape[1] != 5 or (values[:, :3] % 1).any() or values[:, :3].min() != 0:
        return None
    times, size = (int(values[:, columns].max()) + 1 for columns in (0, slice(1, 3)))
    if len(values) != times * size**2:
        return None
    places = (values[:, :3] @ [size**2, size, 1]).astype(int)
    if len(np.unique(places)) != len(values):
        return None
    return (values[:, 3] + 1j * values[:, 4])[np.argsort(places)].reshape(times, -1)


def _at_distinct_times(table: Table) -> tuple[Array, Array]:
    """Returns the ascending times, and the mean of the other columns at each.

    Few digits make the times of a dense mesh repeat. Their values then differ by less than those
    of the times before and after them.
    """
    order = np.argsort(table.values[:, 0], kind="stable")
    times, starts, counts = np.unique(table.values[order, 0], return_index=True, return_counts=True)
    columns = table.values[order, 1:]
    means = np.add.reduceat(columns, starts) / counts[:, None]
    ranges = np.maximum.reduceat(columns, starts) - np.minimum.reduceat(columns, starts)
    steps = np.abs(np.diff(means, axis=0, prepend=means[:1], append=means[-1:]))
    allowed = 2 * (steps[:-1] + steps[1:]) + ROUNDED * np.abs(means).max(initial=0)
    is_explained = (ranges <= allowed).all(axis=1)
    if len(times) > 1:  # only times that are as close as their last digit can have merged
        gaps = np.diff(times, prepend=-np.inf, append=np.inf)
        is_close = np.minimum(gaps[:-1], gaps[1:]) <= 4 * ROUNDED * times[-1]
        is_explained &= is_close | ~ranges.any(axis=1)
    if not is_explained.all():
        start = starts[np.argmin(is_explained)]
        raise table.error(
            order[start + 1],
            f"the time {table.values[order[start], 0]:g} has another value on line "
            f"{table.lines[order[start]]}; give each flavour a column of its own, or set "
            "bath.columns if the time is in another column",
        )
    return times, means


def _has_imaginary_parts(table: Table, columns: Array, options: TableOptions) -> bool:
    """Returns whether every second column is Im Delta(tau), which vanishes on the diagonal."""
    count = columns.shape[1]
    if table.meanings:
        return "im_delta" in table.meanings
    if count % 2 or not count:
        return False
    if options.layout == "matrix":
        return math.isqrt(count) ** 2 != count
    seconds = columns[:, 1::2]
    scale = np.abs(columns[:, ::2]).max()
    if seconds.any():
        # A weak bath is negative at all times, and noise is not.
        is_noise = seconds.max(axis=0) >= -DISTINCT * seconds.min(axis=0)
        is_noise &= seconds.min(axis=0) <= -DISTINCT * seconds.max(axis=0)
        size = np.abs(seconds).max()
        if size <= ROUNDING * scale or (size <= NOISE * scale and is_noise.all()):
            return True
        if size > FAINT * scale:
            return False
    if count > 2 * MAX_ORBITALS or options.layout or options.spin_order:
        return count > 2 * MAX_ORBITALS
    numbers = list(options.columns or range(1, count + 2))
    raise table.error(
        0,
        f"column {numbers[2]} is zero or nearly so, and may be Im Delta or a spin without a bath; "
        f"set bath.columns = {[numbers[0], *numbers[1::2]]} to leave it out, or bath.spin_order = "
        '"alternating" to read it as spin down',
    )
