"""From a table's rows to a positive function of the real frequency, such as a density of states."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from heom_mpi._integrals import running_integral, trapezoid
from heom_mpi._types import Array, RealGrid
from heom_mpi.errors import InputError
from heom_mpi.io.formats import doscar
from heom_mpi.io.formats.notices import Notify
from heom_mpi.io.formats.numeric_table import Table, TableOptions, parsed_table, read_lines
from heom_mpi.physics.bath.matrices import with_eigenvalues
from heom_mpi.physics.bath.piecewise import PiecewiseLinear
from heom_mpi.physics.lattice.tabulated import TabulatedBand

NOISE = 1e-3  # negative values up to this share of the peak are taken for rounding noise
MOST_NODES = 5000  # a longer table is thinned; more nodes slow each Hilbert transform
WORTH_A_NOTE = 1e-4  # the relative change from which a user is told of a correction
# Of a band's weight: the most that may be negative. Methfessel-Paxton smearing gives about 1%.
MOST_NEGATIVE = 0.05
AWAY_FROM_ZERO = 0.1  # of its far edge: a band that starts later only has its mesh start at zero
SAME_STATES = 1e-3  # of the weight: how far the states below any energy may differ in equal bands


def read_band(path: Path, options: TableOptions, notify: Notify) -> TabulatedBand:
    """Returns the density of states in the columns (energy, density), normalised to one state."""
    lines = read_lines(path)
    if doscar.is_doscar(lines):
        table = doscar.total_density(path, lines, options.columns)
    else:
        table = parsed_table(path, lines, options.columns, (("omega", "density"),))
    width = table.values.shape[1]
    if width != 2 and (not table.meanings or "im_delta" in table.meanings):
        raise table.error(
            0, f"has {width} columns, not 2; name them in a header, or choose with columns = [1, 2]"
        )
    table = ascending(table, options, is_odd=np.arange(width) == 0)
    energies = table.values[:, 0]
    given = _common_density(table)
    density = _without_dips(table, given, notify)
    weight = trapezoid(density, energies)
    if options.mirror is None and _may_be_half(energies, density, weight):
        raise table.error(
            0,
            f"the band runs from {energies[0]:g} to {energies[-1]:g} and integrates to "
            f"{weight:.4g}; set lattice.mirror = true if it is one half of an even band, or "
            "lattice.mirror = false if it is the whole",
        )
    if abs(weight - 1) > WORTH_A_NOTE:
        notify(f"{path}: the density of states integrates to {weight:.5g}; it is normalised to 1")
    thinned = _thinned(PiecewiseLinear(energies, density), table.place(0), notify)
    band = TabulatedBand.normalised(thinned.nodes, thinned.values)
    if np.array_equal(thinned.values, given):
        return band
    return replace(band, given=TabulatedBand.normalised(energies, given))


def _common_density(table: Table) -> Array:
    """Returns the mean of the table's densities, such as those of two spins, if they are equal."""
    energies = table.values[:, 0]
    densities = table.values[:, 1:]
    states = np.array([running_integral(density, energies) for density in densities.T])
    if np.ptp(states, axis=0).max() > SAME_STATES * np.abs(states).max():
        raise table.error(
            0,
            f"holds {len(states)} densities of states that differ, but the lattice has one for all "
            "spins and orbitals; choose it with lattice.columns = [1, 2], or give the one of a "
            "calculation without spin polarisation",
        )
    return densities.mean(axis=1)


def _without_dips(table: Table, density: Array, notify: Notify) -> Array:
    """Returns the density with each dip below zero filled from the states next to it.

    The number of states below an energy becomes the nearest function that never falls. That keeps
    the weight, and changes G several times less than setting the dips to zero does. Dips of 1% of
    the peak move G(i pi T) by about 1e-3, at a T of a fortieth of the band's width.
    """
    energies = table.values[:, 0]
    row = int(np.argmin(density))
    widths = np.convolve(np.diff(energies), [0.5, 0.5])
    weight = widths @ density
    negative = widths @ np.maximum(-density, 0)
    if not density.any():
        raise table.error(0, "the density of states is zero everywhere")
    if negative > MOST_NEGATIVE * weight:
        raise table.error(
            row,
            f"the density of states is negative ({density[row]:g} at {energies[row]:g}), by more "
            "than a smearing explains; choose its column with lattice.columns, and give it the "
            "positive sign for either spin",
        )
    if negative < 1e-9 * weight:
        return np.maximum(density, 0)
    from scipy.optimize import isotonic_regression  # it loads slowly

    if negative > WORTH_A_NOTE * weight:
        notify(
            f"{table.place(row)}: {negative / weight:.2%} of the density of states is negative, "
            "as after a Methfessel-Paxton smearing; the states next to each dip fill it"
        )
    states = isotonic_regression(np.cumsum(widths * density), weights=widths).x
    return np.diff(np.clip(states, 0, weight), prepend=0) / widths


def _may_be_half(energies: Array, density: Array, weight: float) -> bool:
    """Returns whether a band on one side of zero may be half of one that is even.

    It is whole if its states end away from zero, or if it is symmetric in itself and vanishes at
    both ends, unless it holds half a state.
    """
    occupied = energies[density > NOISE * density.max()]
    if occupied[0] < 0 < occupied[-1]:
        return False
    if abs(weight - 0.5) < 0.01:
        return True
    if np.abs(occupied).min() > AWAY_FROM_ZERO * np.abs(occupied).max():
        return False
    states = running_integral(density, energies)
    mirrored = weight - np.interp(energies[0] + energies[-1] - energies, energies, states)
    is_symmetric = np.abs(states - mirrored).max() < SAME_STATES * weight
    return ends_at_zero(energies) and not (is_symmetric and density[0] < NOISE * density.max())


def ends_at_zero(energies: Array) -> bool:
    """Returns whether the ascending energies lie on one side of zero, and within a step of it."""
    if energies[0] < 0 < energies[-1]:
        return False
    nearest, second = np.sort(np.abs(energies))[:2]
    return bool(nearest <= max(1.01 * (second - nearest), NOISE * np.ptp(energies)))


def ascending(table: Table, options: TableOptions, is_odd: Array) -> Table:
    """Returns the rows in ascending order, without repeats. A step, if allowed, gets a tiny width.

    With ``mirror`` their image is added, in which the columns with ``is_odd`` change their sign.
    """
    values, lines = table.values, table.lines
    if values[0, 0] > values[-1, 0]:
        values, lines = values[::-1], lines[::-1]
    is_sorted = (np.diff(values[:, 0]) >= 0).all()  # or else a step's two sides are unknown
    if options.mirror:
        if values[:, 0].min() < 0 < values[:, 0].max():
            raise table.error(0, "mirror = true, but the table has both signs of the frequency")
        image = values[::-1] * np.where(is_odd, -1, 1)
        values, lines = np.vstack([image, values]), np.append(lines[::-1], lines)
        values[np.ix_(values[:, 0] == 0, is_odd)] = 0
    order = np.argsort(values[:, 0], kind="stable")
    kept = order[np.append(True, np.diff(values[order], axis=0).any(axis=1))]
    table = replace(table, values=values[kept], lines=lines[kept])
    x = table.values[:, 0]
    for row in np.flatnonzero(np.diff(x) == 0).tolist():
        if not (options.steps and is_sorted) or (row + 2 < len(x) and x[row + 2] == x[row]):
            remedy = "set steps = true if this is a step"
            if not is_sorted:
                remedy = "put blocks that follow each other side by side as columns"
            raise table.error(
                row + 1,
                f"{x[row]:g} has another value on line {table.lines[row]}; {remedy}, "
                "or set the key columns if the energy is in another column",
            )
        x[row + 1] += 1e-9 * (x[row + 2] - x[row] if row + 2 < len(x) else np.ptp(x))
    if len(x) < 2 or not np.diff(x).all():
        raise table.error(0, "the table needs at least two distinct energies")
    return table


def positive_table(
    omega: RealGrid, values: Array, name: str, place: Callable[[int], str], notify: Notify
) -> PiecewiseLinear:
    """Returns Hermitian matrices with their noise below zero removed, thinned to MOST_NODES.

    Some of their flavours may have no bath, but not all.
    """
    strengths, directions = np.linalg.eigh(values)
    row = int(np.argmin(strengths[:, 0]))
    peak = np.abs(strengths).max()
    lowest = strengths[row, 0]
    if lowest < -NOISE * peak:
        raise InputError(f"{place(row)}: {name} is negative ({lowest:g} at {omega[row]:g})")
    if not peak > 0:
        raise InputError(f"{place(0)}: {name} is zero everywhere")
    if lowest < -1e-6 * peak:
        notify(f"{place(row)}: {name} dips to {lowest:.1e}; values below zero are set to zero")
    if lowest < -1e-13 * peak:
        values = with_eigenvalues(np.maximum(strengths, 0), directions)
    return _thinned(PiecewiseLinear(omega, values), place(0), notify)


def _thinned(table: PiecewiseLinear, place: str, notify: Notify) -> PiecewiseLinear:
    """Returns the table with about MOST_NODES at most, and says so if that changes its curve.

    G(i w_n) stays within about 1e-5, even for a jagged histogram.
    """
    thinned, change = table.thinned(MOST_NODES)
    if change > WORTH_A_NOTE:
        notify(
            f"{place}: the table is averaged onto {len(thinned.nodes)} points, which keeps its "
            f"integrals, and changes single values by up to {change:.0e} of its peak"
        )
    return thinned
