"""From a table's columns to a hybridization or a density of states. Nothing is guessed silently."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from heom_mpi._types import Array, RealGrid
from heom_mpi.bath.lorentzians import spectral_part, with_eigenvalues
from heom_mpi.bath.piecewise import PiecewiseLinear
from heom_mpi.errors import InputError
from heom_mpi.formats.flavour_order import Notify as Notify
from heom_mpi.formats.flavour_order import as_matrices
from heom_mpi.formats.numeric_table import Layouts, Table, read_table
from heom_mpi.lattice.tabulated import TabulatedBand

NOISE = 1e-3  # negative values up to this share of the peak are taken for rounding noise
MOST_NODES = 5000  # a longer table is thinned; more nodes slow each Hilbert transform
WORTH_A_NOTE = 1e-4  # the relative change from which a user is told of a correction
HALF_BAND = 0.1  # of the peak; a band that starts higher at 0 is probably half of one
# Of the peak: how far a table may be from odd, and Re Delta from Kramers-Kronig. Looser limits let
# a wrong file pass, and stricter ones refuse a noisy one.
NEARLY_ODD, KRAMERS_KRONIG = 0.05, 0.05
FACTORS = {"gamma": 1.0, "im_delta": -1.0, "gamma_over_pi": np.pi}
GAMMA_LAYOUTS = (
    ("omega", "re_delta", "im_delta"),
    ("omega", "re_delta", "gamma"),
    ("omega", "gamma"),
    ("omega", "im_delta"),
)
CHOICES = 'set bath.quantity to "gamma" (-Im Delta), "im_delta" or "gamma_over_pi"'


@dataclass(frozen=True)
class TableOptions:
    """The config keys that settle what a table means. ``columns`` count from 1."""

    columns: tuple[int, ...] | None = None
    quantity: str | None = None
    steps: bool = False
    outside: str | None = None
    mirror: bool = False
    layout: str | None = None


def read_gamma(path: Path, options: TableOptions, mu: float, notify: Notify) -> PiecewiseLinear:
    """From the columns (w, Gamma) or (w, Re Delta, Im Delta); as matrices, from more pairs."""
    table = _read(path, options, GAMMA_LAYOUTS)
    omega = table.values[:, 0]
    _refuse_matsubara(table)
    if not omega[0] < mu < omega[-1] and options.outside != "zero":
        raise table.error(
            0 if mu <= omega[0] else -1,
            f"the frequencies run from {omega[0]:g} to {omega[-1]:g} and do not cover the "
            "Fermi level "
            f'{mu:g}; set bath.outside = "zero" if Gamma vanishes there, '
            "bath.mirror = true if this "
            'is one half of an even Gamma, bath.axis = "matsubara" for Matsubara data, '
            "or bath.columns if w is in another column",
        )
    if table.values.shape[1] <= 3:
        return _one_gamma(table, options, notify)
    columns = (
        table.values[:, 1::2] - 1j * FACTORS[options.quantity or "im_delta"] * table.values[:, 2::2]
    )
    matrices = as_matrices(path, columns, np.gradient(omega), options.layout, notify)
    gamma = positive_table(omega, spectral_part(matrices), "Gamma", table.place, notify)
    for flavour, own in enumerate(np.diagonal(matrices, axis1=1, axis2=2).T):
        if options.quantity is None and own.any():
            pair = replace(table, values=np.column_stack([omega, own.real, own.imag]))
            _compare_real_part(
                pair, PiecewiseLinear(gamma.nodes, gamma.values[:, flavour, flavour].real)
            )
    return gamma


def _one_gamma(table: Table, options: TableOptions, notify: Notify) -> PiecewiseLinear:
    last, has_real_part = table.values[:, -1], table.values.shape[1] == 3
    quantity = options.quantity or _quantity(table)
    gamma, peak = FACTORS[quantity] * last, int(np.argmax(np.abs(last)))
    if gamma[peak] < 0 and gamma.max() <= NOISE * -gamma[peak]:
        meaning = "Im Delta" if quantity == "im_delta" else "Gamma"
        raise table.error(
            peak,
            f"{meaning} = {last[peak]:g} has the wrong sign, which makes Gamma negative; {CHOICES}",
        )
    if options.quantity is None and re.search(
        r"/\s*\(?\s*\d?\*?\\?(pi|π)", table.header, re.IGNORECASE
    ):
        raise table.error(0, f"the header above mentions a factor of pi; {CHOICES}")
    spectrum = _spectrum(table, gamma, "Gamma", notify)
    if has_real_part and options.quantity is None:
        _compare_real_part(table, spectrum)
    return spectrum


def _quantity(table: Table) -> str:
    """What the last column holds. People also write Im Delta above a lone, positive Gamma."""
    named, last = table.meanings[-1:], table.values[:, -1]
    if table.values.shape[1] == 3:
        return "gamma" if named == ("gamma",) else "im_delta"
    return "im_delta" if named == ("im_delta",) and last.max() < -last.min() else "gamma"


def read_band(path: Path, options: TableOptions, notify: Notify) -> TabulatedBand:
    """A density of states from the columns (energy, density), normalised to one state."""
    table = _read(path, options, (("omega", "density"),))
    density = _spectrum(table, table.values[:, 1], "the density of states", notify)
    weight = float(density.moments(1)[0])
    if abs(weight - 1) > WORTH_A_NOTE:
        notify(f"{path}: the density of states integrates to {weight:.5g}; it is normalised to 1")
    if density.nodes[0] == 0 and density.values[0] > HALF_BAND * density.values.max():
        notify(f"{path}: the band starts at 0; if this is half of it, set lattice.mirror = true")
    return TabulatedBand.normalised(density.nodes, density.values)


def _read(path: Path, options: TableOptions, layouts: Layouts) -> Table:
    table, widths = read_table(path, options.columns, layouts), sorted({*map(len, layouts)})
    width = table.values.shape[1]
    if width not in widths and not (layouts == GAMMA_LAYOUTS and width > 1 and width % 2):
        if layouts == GAMMA_LAYOUTS:
            _refuse_matsubara(table)
        wanted = " or ".join(map(str, widths)) + " or w and pairs" * (layouts == GAMMA_LAYOUTS)
        raise table.error(
            0,
            f"has {width} columns, not {wanted}; "
            "name them in a header, or choose with columns = [1, 2]",
        )
    return _ordered(table, options)


def _ordered(table: Table, options: TableOptions) -> Table:
    """Ascending rows without repeats. A step, if allowed, gets a tiny width."""
    values, lines = table.values, table.lines
    if values[0, 0] > values[-1, 0]:
        values, lines = values[::-1], lines[::-1]
    if options.mirror:
        if values[:, 0].min() < 0 < values[:, 0].max():
            raise table.error(0, "mirror = true, but the table has both signs of the frequency")
        is_odd = np.arange(values.shape[1]) % 2 == (values.shape[1] > 2)  # Re Delta, and w
        is_odd[0] = True
        image = values[::-1] * np.where(is_odd, -1, 1)
        values, lines = np.vstack([image, values]), np.append(lines[::-1], lines)
        values[np.ix_(values[:, 0] == 0, is_odd)] = 0
    order = np.argsort(values[:, 0], kind="stable")
    kept = order[np.append(True, np.diff(values[order], axis=0).any(axis=1))]
    table = replace(table, values=values[kept], lines=lines[kept])
    x = table.values[:, 0]
    for row in np.flatnonzero(np.diff(x) == 0).tolist():
        if not options.steps or (row + 2 < len(x) and x[row + 2] == x[row]):
            raise table.error(
                row + 1,
                f"{x[row]:g} has another value on line {table.lines[row]}; "
                "set steps = true if this is "
                "a step, or the key columns if the energy is in another column",
            )
        x[row + 1] += 1e-9 * (x[row + 2] - x[row] if row + 2 < len(x) else np.ptp(x))
    if len(x) < 2 or not np.diff(x).all():
        raise table.error(0, "the table needs at least two distinct energies")
    return table


def _refuse_matsubara(table: Table) -> None:
    """Odd multiples of one frequency, with values that are one-sided or odd in it."""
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


def _spectrum(table: Table, values: Array, name: str, notify: Notify) -> PiecewiseLinear:
    matrices = positive_table(table.values[:, 0], values[:, None, None], name, table.place, notify)
    return PiecewiseLinear(matrices.nodes, matrices.values.real.ravel())


def positive_table(
    omega: RealGrid, values: Array, name: str, place: Callable[[int], str], notify: Notify
) -> PiecewiseLinear:
    """Hermitian matrices with their noise below zero removed, thinned to a workable length."""
    strengths, directions = np.linalg.eigh(values)
    row, peak = int(np.argmin(strengths[:, 0])), np.abs(strengths).max()
    lowest = strengths[row, 0]
    if lowest < -NOISE * peak:
        raise InputError(f"{place(row)}: {name} is negative ({lowest:g} at {omega[row]:g})")
    if not peak > 0:
        raise InputError(f"{place(0)}: {name} is zero everywhere")
    if lowest < -1e-6 * peak:
        notify(f"{place(row)}: {name} dips to {lowest:.1e}; values below zero are set to zero")
    if lowest < -1e-13 * peak:
        values = with_eigenvalues(np.maximum(strengths, 0), directions)
    thinned, deviation = PiecewiseLinear(omega, values).thinned(MOST_NODES)
    if deviation > WORTH_A_NOTE:
        notify(
            f"{place(0)}: the table is thinned to {len(thinned.nodes)} points, "
            f"within {deviation:.0e} of its peak"
        )
    return thinned


def _compare_real_part(table: Table, gamma: PiecewiseLinear) -> None:
    """The solver takes Re Delta from Gamma, so the file's own must agree with that."""
    weight = np.cumsum(
        np.interp(table.values[:, 0], gamma.nodes, gamma.values) * np.gradient(table.values[:, 0])
    )
    rows = np.unique(np.searchsorted(weight, np.linspace(0.1, 0.9, 41) * weight[-1]))
    expected = gamma.hilbert(table.values[rows, 0] + 0j).real / np.pi
    mismatch = np.abs(table.values[rows, 1] - expected)
    if np.median(mismatch) > KRAMERS_KRONIG * gamma.values.max():
        worst = int(np.argmax(mismatch))
        raise table.error(
            rows[worst],
            f"Re Delta is {table.values[rows[worst], 1]:.4g}, "
            f"but Im Delta implies {expected[worst]:.4g}. "
            "A constant belongs in model.mu, and the table must hold all of Gamma; "
            f"to use the last column alone, {CHOICES}",
        )
