"""What a sweep's figure shows: for each panel, the curves of one quantity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count, takewhile

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.app.batch.figure.layout import Layout, is_numeric
from heom_mpi.app.batch.rows import SPINS
from heom_mpi.app.batch.thermodynamics import TEMPERATURE_KEYS, fixed_mu
from heom_mpi.results.labels import are_alike, distinct_flavours, label, symbol
from heom_mpi.results.result import ON_REQUEST, ORDER_PARAMETERS

CHANNELS = ("spin", "charge")
MAY_DIVERGE = (
    "uniform_susceptibility",
    "staggered_susceptibility",
    *(f"{name}_chi_q_peak" for name in CHANNELS),
)
# The columns that a sweep has only if its config asks for them.
ASKED = (*ON_REQUEST, *(f"{c}_{name}" for name in ("chi_q_peak", "static") for c in CHANNELS))
USUAL = ("double_occupancy", "A0", "Z", "filling")
OF_A_TRANSIENT = ("final_filling", "final_double_occupancy")
UNLESS_ZERO = ("current", *ORDER_PARAMETERS)
FLATTENING = (
    0.5  # 1 / chi heads for no zero if its last slope is below this share of the one before
)


@dataclass(frozen=True, eq=False)
class Series:
    """A panel's ``curves``, each with its values and errors in all rows, by its name.

    If they are the inverse of a susceptibility, they ``vanish`` at its divergence. A curve that
    ``has_poles`` changes its sign through infinity.
    """

    label: str
    curves: dict[str, tuple[Array, Array]]
    vanish: bool = False
    has_poles: bool = False

    @property
    def varies(self) -> bool:
        """Returns whether the curves differ, or one changes by more than its errors."""
        (values, errors), *others = self.curves.values()
        known = np.isfinite(values)
        return bool(others) or (bool(known.any()) and not are_alike(values[known], errors[known]))

    @property
    def is_zero(self) -> bool:
        """Returns whether all values are zero within their errors."""
        return all(are_alike(np.array([v, 0 * v]), e) for v, e in self.curves.values())


def chosen_series(layout: Layout, quantities: Sequence[str] | None) -> list[Series]:
    """Returns the series of the user's ``--quantity`` columns, or else of the default ones.

    Those are what the config asks for, a current, any order parameter, and along mu the filling.
    If it asks for nothing, they include the usual observables that vary, and a specific heat that
    exceeds its errors.
    """
    columns = layout.columns
    if quantities:
        return [_series(layout, name) for name in quantities]

    def present(names: Sequence[str]) -> list[Series]:
        return [_series(layout, name) for name in names if name in columns]

    asked = [series for name in ASKED if name in columns for series in _views(layout, name)]
    usual = OF_A_TRANSIENT if OF_A_TRANSIENT[0] in columns else USUAL
    unless_zero = [f"final_{name}" if usual is OF_A_TRANSIENT else name for name in UNLESS_ZERO]
    found = asked + [series for series in present(unless_zero) if not series.is_zero]
    if asked and layout.x == "model.mu":
        found += [series for series in present(["filling"]) if series.varies]
    if not asked:
        found += [series for series in present(usual) if series.varies]
        if layout.leading in TEMPERATURE_KEYS and "specific_heat" in columns:
            heat, error = columns["specific_heat"], columns["specific_heat_error"]
            found += present(["specific_heat"] if np.mean(heat > 2 * error) > 0.5 else [])
    return found or present(usual[:1])


def _series(layout: Layout, name: str) -> Series:
    """Returns a column's series, with a curve for each spin, orbital, site or lead that differs."""
    columns = layout.columns
    curves = _by_flavour(layout, name)
    sites = list(takewhile(columns.__contains__, (f"site_{n}_{name}" for n in count(2))))
    if sites and not are_alike(*_stacked(layout, [name, *sites])):
        curves = {f"site {number}": own for number, own in enumerate([name, *sites], 1)}
    baths = list(takewhile(columns.__contains__, (f"bath_{n}_{name}" for n in count(1))))
    if len(baths) > (name == "current"):  # two steady currents are opposite
        curves = {f"from bath {number}": own for number, own in enumerate([name, *baths])}
    text = label(name, layout.unit)
    if name == "specific_heat":
        is_filled = fixed_mu(next(iter(layout.table.results.values()))) is None
        text = text.replace("C", "C at fixed n" if is_filled else "C at fixed μ", 1)
    pairs = zip(*_stacked(layout, list(curves.values())), strict=True)
    return Series(text, dict(zip(curves, pairs, strict=True)))


def _stacked(layout: Layout, names: Sequence[str]) -> tuple[Array, Array]:
    """Returns these columns and their errors, indexed (column, row). An unknown error is 0."""
    columns = layout.columns
    values = np.array([columns[name] for name in names], dtype=float)
    errors = [columns.get(f"{name}_error", np.zeros(values.shape[1])) for name in names]
    return np.where(np.isfinite(values), values, np.nan), np.nan_to_num(errors, posinf=0)


def _by_flavour(layout: Layout, name: str) -> dict[str, str]:
    """Returns a quantity's column for each spin and orbital that differs, by its name."""
    columns = layout.columns
    stem = "occupation" if name == "filling" else name
    orbitals = list(takewhile(columns.__contains__, (f"{stem}_{n}" for n in count(1)))) or [name]
    names = [[f"{own}_{spin}" for own in orbitals] for spin in SPINS]
    if (
        name == "filling" or names[0][0] not in columns
    ):  # the magnetization shows the spins' filling
        names = [orbitals]
    values, errors = np.array([_stacked(layout, own) for own in names]).transpose(1, 0, 3, 2)
    flavours = distinct_flavours(values, errors)
    if len(flavours) == 1:
        return {"": name}
    spins_differ = any(spin for spin, _, _ in flavours)
    return {text: (names[s] if spins_differ else orbitals)[o] for s, o, text in flavours}


def _views(layout: Layout, name: str) -> list[Series]:
    """Returns the series of a quantity that was asked for, or of its inverse if that says more."""
    series = _series(layout, name)
    if name == "hall":
        # Where the coefficient may be zero, the Hall number has no bound.
        known = {own: (np.where(abs(v) > e, v, np.nan), e) for own, (v, e) in series.curves.items()}
        return [series, _inverse(Series(label("hall_number", layout.unit), known, has_poles=True))]
    if name in MAY_DIVERGE:
        inverse = replace(
            _inverse(series), label=label(name, layout.unit, inverse=True), vanish=True
        )
        (curve,) = inverse.curves.values()
        if any(divergence(layout, rows, *curve) for rows in layout.families):
            return [inverse]
    return [series]


def _inverse(series: Series) -> Series:
    """Returns 1 / y for each curve, with the error dy / y^2."""
    curves = {}
    for name, (values, errors) in series.curves.items():
        inverse = 1 / np.where(values == 0, np.nan, values)
        curves[name] = inverse, np.nan_to_num(errors * inverse**2)
    return replace(series, curves=curves)


@dataclass(frozen=True)
class Divergence:
    """The ``position`` at which 1 / chi vanishes, on a straight line from the row ``nearest``."""

    position: float
    nearest: int
    is_crossed: bool

    def text(self, x: str) -> str:
        """Returns the divergence as a legend names it."""
        if self.is_crossed:
            return f"diverges at {symbol(x)} ≈ {self.position:.3g}"
        return f"extrapolated to {symbol(x)} ≈ {self.position:.2g}"


def divergence(layout: Layout, rows: IntArray, inverse: Array, errors: Array) -> Divergence | None:
    """Returns where 1 / chi crosses zero beside its least positive value, or None if it does not.

    Beyond the end of the converged points it must do so within their own span, and at T > 0.
    """
    x = layout.columns[layout.x]
    rows = rows[layout.columns["converged"][rows] & np.isfinite(inverse[rows])]
    if not is_numeric(x) or len(set(x[rows])) < 2 or not np.any(inverse[rows] > 0):
        return None
    place = int(np.argmin(np.where(inverse[rows] > 0, inverse[rows], np.inf)))
    nearest = rows[place]
    other = min(
        (row for row in rows[max(place - 1, 0) : place + 2] if row != nearest),
        key=inverse.__getitem__,
    )
    change = inverse[other] - inverse[nearest]
    # A chi that is only noise has an inverse of any size and sign.
    if abs(change) <= errors[other] + errors[nearest] or x[other] == x[nearest]:
        return None
    position = float(x[nearest] - inverse[nearest] * (x[other] - x[nearest]) / change)
    if inverse[other] < 0:
        return Divergence(position, int(nearest), is_crossed=True)
    if 0 < place < len(rows) - 1 or abs(position - x[nearest]) > np.ptp(x[rows]):
        return None
    last = rows[:3] if place == 0 else rows[::-1][:3]
    rises, steps = np.diff(inverse[last]), np.abs(np.diff(x[last]))
    is_flattening = rises[0] * steps[-1] < FLATTENING * rises[-1] * steps[0]
    if is_flattening or (position <= 0 and layout.x in TEMPERATURE_KEYS):
        return None
    return Divergence(position, int(nearest), is_crossed=False)
