"""A hybridization on the real axis, from a table of Gamma or of Re Delta and Im Delta."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.io.formats import headers
from heom_mpi.io.formats.flavour_order import as_matrices, given_order, has_both_spins
from heom_mpi.io.formats.notices import Notify, about_file
from heom_mpi.io.formats.numeric_table import Table, TableOptions, read_table
from heom_mpi.io.formats.real_part import with_real_part
from heom_mpi.io.formats.spectrum_table import NOISE, ascending, ends_at_zero, positive_table
from heom_mpi.physics.bath.matrices import spectral_part
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.bath.shapes import Source

NEARLY_ODD = 0.05  # of the peak: how far noisy Matsubara data may be from odd
FACTORS = {"gamma": 1.0, "im_delta": -1.0, "gamma_over_pi": np.pi}
LAYOUTS = (
    ("omega", "re_delta", "im_delta"),
    ("omega", "re_delta", "gamma"),
    ("omega", "gamma"),
    ("omega", "im_delta"),
    ("omega", "delta"),
)
CHOICES = 'set bath.quantity to "gamma" (-Im Delta), "im_delta" or "gamma_over_pi"'
OVER_PI = re.compile(r"/\s?\(?\s?\d?\s?\*?\\?(pi|π)", re.IGNORECASE)


def read_gamma(
    path: Path, options: TableOptions, mu: float, notify: Notify
) -> tuple[PiecewiseLinear, Source]:
    """Returns Gamma as matrices, and what else the table says, such as a constant in Re Delta.

    After w, each element has a column of Gamma, or the two columns Re Delta and Im Delta.
    """
    table = read_table(path, options.columns, LAYOUTS)
    require_hybridization(table, options)
    width = table.values.shape[1]
    has_real_part = _has_real_part(table, options)
    is_odd = np.arange(width) == 0
    is_odd[1::2] |= has_real_part
    try:
        rows = ascending(table, options, is_odd)
        return _hybridization(rows, has_real_part, options, mu, notify)
    except InputError:
        if has_real_part and not table.meanings:
            _refuse_im_before_re(table, options, is_odd, mu)
        raise


def require_hybridization(table: Table, options: TableOptions) -> None:
    """Refuses a table whose header names another function than Delta, or mixes its units."""
    units = {unit.lower() for name in table.names for unit in re.findall(r"(?i)m?eV\b", name)}
    if len(units) > 1:
        raise table.error(0, "the header above has both eV and meV; convert the table to one unit")
    if table.labels or options.quantity:  # the header names Delta too, or the config says it
        return
    is_lone = table.meanings[-1:] == ("value",)
    wrong = ("other_function", "density", "re_delta") if is_lone else ("other_function",)
    for name in table.names:
        if headers.parsed(name)[0] in wrong:
            remedy = CHOICES if is_lone else "list its columns in bath.columns"
            raise table.error(
                0,
                f"the header above names {name[:40]!r}, which is neither Delta nor Gamma; if that "
                f"is the bath all the same, {remedy}",
            )


def _has_real_part(table: Table, options: TableOptions) -> bool:
    """Returns whether the columns after w are pairs (Re, Im), and not one for each element."""
    if table.meanings:
        return "re_delta" in table.meanings
    columns = table.values[:, 1:]
    count = columns.shape[1]
    if count == 1:
        return False
    # One pair needs no layout. Re Delta has both signs, unless it holds a large constant.
    is_arranged = (options.layout or options.spin_order) and (count < 4 or options.columns)
    gammas = FACTORS[options.quantity or "gamma"] * columns
    if count and is_arranged and gammas.min() >= -NOISE * gammas.max():
        return False
    if count % 2 or not count:
        _refuse_matsubara(table)
        raise table.error(
            0,
            f"has {count + 1} columns, not w and Gamma, or w and pairs of Re Delta and Im Delta; "
            "name them in a header, or choose with columns = [1, 2]",
        )
    return True


def _hybridization(
    table: Table, has_real_part: bool, options: TableOptions, mu: float, notify: Notify
) -> tuple[PiecewiseLinear, Source]:
    """Returns Gamma and what else the table says, from ascending rows."""
    omega = table.values[:, 0]
    _refuse_matsubara(table)
    _require_fermi_level(table, options, mu)
    columns = table.values[:, 2::2] if has_real_part else table.values[:, 1:]
    imaginary = -1j * _gammas(table, columns, has_real_part, options)
    real = table.values[:, 1::2] if has_real_part else 0 * columns
    # A column of zeros only holds a place, if the user has said what the next one is.
    is_ignored = options.quantity == "im_delta" or (options.quantity and not real.any())
    source = Source(origin=table.path.name, has_both_spins=has_both_spins(table, options))

    def read(factor: float) -> tuple[PiecewiseLinear, Source]:
        delta = as_matrices(table, factor * real + imaginary, options, not has_real_part)
        gamma = positive_table(omega, spectral_part(delta), "Gamma", table.place, notify)
        if not has_real_part or is_ignored:
            return gamma, source
        try:
            return with_real_part(
                omega,
                delta,
                gamma,
                source,
                about_file(table.path, notify),
                mu=mu,
                ends_at_window=options.outside == "zero",
            )
        except InputError as error:
            remedy = 'set bath.quantity = "im_delta"'
            if options.quantity or table.meanings[-1:] == ("gamma",):
                remedy = "leave Re Delta out of bath.columns"
            raise InputError(f"{table.path}: {error}. To use Im Delta alone, {remedy}") from None

    try:
        return read(1)
    except InputError:
        # A table of -Delta or -Delta/pi has that factor in its real part too.
        if options.quantity and has_real_part and not is_ignored:
            with suppress(InputError):
                return read(-FACTORS[options.quantity])
        raise


def _require_fermi_level(table: Table, options: TableOptions, mu: float) -> None:
    """Refuses frequencies that end before the Fermi level, or at zero as half a table does."""
    omega = table.values[:, 0]
    may_be_half = options.mirror is None and ends_at_zero(omega)
    if options.outside != "zero" and (may_be_half or not omega[0] < mu < omega[-1]):
        raise table.error(
            0 if mu <= omega[0] else -1,
            f"the frequencies run from {omega[0]:g} to {omega[-1]:g} and do not cover "
            f"{'both sides of zero' if omega[0] < mu < omega[-1] else f'the Fermi level {mu:g}'}; "
            'set bath.outside = "zero" if Gamma vanishes there, bath.mirror = true if this is one '
            'half of an even Gamma, bath.axis = "matsubara" for Matsubara data, or bath.columns '
            "if w is in another column",
        )


def _gammas(table: Table, columns: Array, has_real_part: bool, options: TableOptions) -> Array:
    """Returns -Im Delta of each element, from the columns that hold it in some convention."""
    named = table.meanings[-1:]
    if options.quantity is not None:
        quantity = options.quantity
    elif OVER_PI.search(table.header):
        raise table.error(0, f"the header above mentions a factor of pi; {CHOICES}")
    elif has_real_part:
        quantity = "gamma" if named == ("gamma",) else "im_delta"
    else:  # people also write Im Delta above a lone, positive Gamma
        is_negative = columns.max() < -columns.min()
        quantity = "im_delta" if named == ("im_delta",) and is_negative else "gamma"
    gammas = FACTORS[quantity] * columns
    row = int(np.argmin(gammas[:, 0]))
    if gammas[row, 0] < 0 and gammas[:, 0].max() <= NOISE * -gammas[row, 0]:
        spins = ", and bath.spin_order if each column is a spin" if has_real_part else ""
        raise table.error(
            row,
            f"{'Im Delta' if quantity == 'im_delta' else 'Gamma'} = {columns[row, 0]:g} has the "
            f"wrong sign, which makes Gamma negative; {CHOICES}{spins}",
        )
    return gammas


def _refuse_im_before_re(table: Table, options: TableOptions, is_odd: Array, mu: float) -> None:
    """Refuses a table that obeys the Kramers-Kronig relation once each pair is swapped."""
    width = table.values.shape[1]
    swapped = np.append(0, np.arange(1, width).reshape(-1, 2)[:, ::-1])
    trial = replace(table, values=table.values[:, swapped])
    is_negative = trial.values[:, 2].sum() < 0
    quantity = None if is_negative else "gamma"
    if options.quantity == "gamma_over_pi":
        quantity = options.quantity
    order = given_order(options.layout, options.spin_order) or "up_first"  # any will do here
    keys = replace(options, quantity=quantity, spin_order=order)
    found = None
    with suppress(InputError):
        found = _hybridization(ascending(trial, keys, is_odd), True, keys, mu, lambda _: None)
    if found is not None:
        columns = np.array(options.columns or range(1, width + 1))[swapped].tolist()
        sign = f' and bath.quantity = "{quantity}"' if quantity else ""
        raise table.error(
            0, f"Im Delta comes before Re Delta; set bath.columns = {columns}{sign}"
        ) from None


def _refuse_matsubara(table: Table) -> None:
    """Refuses odd multiples of one frequency, with values that are one-sided or odd in it."""
    x, last = table.values[:, 0], table.values[:, -1]
    ratios = x / (np.abs(x).min() or np.inf)
    if (
        len(x) > 3
        and np.allclose(ratios, ratios[0] + 2 * np.arange(len(x)), rtol=1e-3)
        and ratios[0]
    ):
        odd = np.allclose(last, -last[::-1], atol=NEARLY_ODD * np.abs(last).max()) and last.any()
        if x[0] > 0 or odd:
            raise table.error(
                int(np.argmin(np.abs(x))),
                "these look like Matsubara frequencies (2n + 1) pi T with T = "
                f"{np.abs(x).min() / np.pi:.4g}; "
                'if so, set bath.axis = "matsubara"',
            )
