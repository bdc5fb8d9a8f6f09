"""Which spin-orbital each column of a table belongs to. Ours are all orbitals up, and then down."""

import math

import numpy as np

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import InputError
from heom_mpi.io.formats.numeric_table import MOST_FIELDS, Table, TableOptions
from heom_mpi.physics.model.local import MAX_ORBITALS

# Of the largest element: two differ clearly by the first share, and are equal within the second.
DISTINCT = 0.05
EQUAL = 1e-3
SPIN_ORDERS = (
    'bath.spin_order to "up_first" (all orbitals up, then down) or "alternating" '
    "(each orbital's up and down in turn)"
)


def given_order(layout: str | None, spin_order: str | None) -> str | None:
    """Returns the order of the spins, which either of these two keys may give."""
    implied = {"spins": "up_first", "orbitals": "alternating"}.get(layout or "")
    if implied and spin_order not in (None, implied):
        raise InputError(
            f'bath.layout = "{layout}" means the spin order "{implied}", but bath.spin_order is '
            f'"{spin_order}"; give only one of them'
        )
    return spin_order or implied


def has_both_spins(table: Table, options: TableOptions) -> bool:
    """Returns whether the header or a key says that the elements are not just those of orbitals."""
    is_named = {label.spin for label in table.labels} >= {0, 1}
    return is_named or options.spin_order is not None or options.layout == "orbitals"


def reordered(matrices: Array, order: IntArray) -> Array:
    """Returns the matrices with the rows and columns ``order``, for each point."""
    return matrices[:, order[:, None], order]


def from_alternating(matrices: Array) -> Array:
    """Returns the matrices with spin up first, from those whose spins alternate."""
    size = matrices.shape[-1]
    if size % 2:
        raise InputError(f"alternating spins need two of each orbital, but there are {size} in all")
    return reordered(matrices, np.arange(size).reshape(-1, 2).T.ravel())


def as_matrices(table: Table, elements: Array, options: TableOptions, is_diagonal: bool) -> Array:
    """Returns Delta with spin up first, from a complex column for each of its ``elements``.

    They are at real or positive Matsubara frequencies. ``is_diagonal`` says that the table's form
    is one that lists diagonal elements. A key or the header overrules that.
    """
    order = given_order(options.layout, options.spin_order)
    labels = table.labels if len(table.labels) == elements.shape[1] else ()
    spins = {label.spin for label in labels}
    if None in spins and len(spins) > 1:  # with elements between the spins, all stay in place
        labels = ()
    is_labelled = any(label.indices or label.spin for label in labels)
    if options.layout is not None:
        is_matrix = options.layout == "matrix"
    elif is_labelled or is_diagonal:
        is_matrix = any(len(set(label.indices)) > 1 for label in labels)
    else:
        is_matrix = _looks_like_matrix(table, elements, order)
    if is_labelled:
        orbitals = [label.orbital for label in labels]  # named ones count as they first appear
        places = [(own.spin or 0, own.indices, orbitals.index(own.orbital)) for own in labels]
        elements = elements[:, sorted(range(len(places)), key=places.__getitem__)]

    if spins == {0, 1}:
        _require_spins_in_order(table, order)
        up, down = (_square(table, half, is_matrix) for half in np.split(elements, 2, axis=1))
        return np.block([[up, 0 * up], [0 * down, down]])
    return _in_spin_order(table, _square(table, elements, is_matrix), order)


def _require_spins_in_order(table: Table, order: str | None) -> None:
    """Refuses a header whose spins do not come in pairs, or contradict the config's ``order``."""
    spins = [label.spin for label in table.labels]
    half = len(spins) // 2
    if spins.count(0) != spins.count(1):
        raise table.error(0, "the header names more columns for one spin than for the other")
    if order and spins != ([0, 1] * half if order == "alternating" else [0] * half + [1] * half):
        raise table.error(
            0, f'the header\'s spins are not "{order}"; leave out bath.spin_order and bath.layout'
        )


def _in_spin_order(table: Table, matrices: Array, order: str | None) -> Array:
    """Returns the matrices with spin up first, and refuses if their ``order`` is not settled."""
    if order is None and _needs_spin_order(matrices):
        raise InputError(
            f"{table.path}: does not say in which order its {matrices.shape[-1]} spin-orbitals "
            f'come; set {SPIN_ORDERS}. For diagonal elements, bath.layout = "spins" or '
            '"orbitals" says the same'
        )
    return from_alternating(matrices) if order == "alternating" else matrices


def _square(table: Table, elements: Array, is_matrix: bool) -> Array:
    """Returns the matrices that have these elements, row by row or on their diagonal."""
    count = elements.shape[1]
    size = math.isqrt(count) if is_matrix else count
    if size > 2 * MAX_ORBITALS or (is_matrix and size**2 != count):
        raise InputError(
            f"{table.path}: its {count} elements are not the {'rows' if is_matrix else 'diagonal'} "
            f"of a matrix among at most {2 * MAX_ORBITALS} spin-orbitals; choose them with "
            "bath.columns, and set bath.layout"
        )
    if len(elements) * size**2 > MOST_FIELDS:
        raise InputError(
            f"{table.path}: {size} spin-orbitals have a limit of {MOST_FIELDS // size**2:,} rows"
        )
    return elements.reshape(-1, size, size) if is_matrix else elements[:, :, None] * np.eye(size)


def _looks_like_matrix(table: Table, elements: Array, order: str | None) -> bool:
    """Returns whether the elements are a matrix's rows, and refuses if they may be a diagonal.

    Only four can be either. On a diagonal each has a positive -Im Delta, and the two in the middle
    belong to other orbitals and other spins.
    """
    count = elements.shape[1]
    if count != 4:
        return math.isqrt(count) ** 2 == count
    first, upper, lower, last = rates = -elements.imag.T
    scale = np.abs(rates).max()
    if min(upper.min(), lower.min()) < -DISTINCT * scale:
        return True
    is_symmetric = np.abs(upper - lower).max() <= EQUAL * scale
    is_definite = np.linalg.eigvalsh(rates.max(axis=1).reshape(2, 2))[0] > DISTINCT * scale
    is_small = np.abs([upper, lower]).max() <= DISTINCT * scale
    # An altermagnet's diagonal has equal elements in the middle too, but then also at the ends.
    has_unlike_ends = np.abs(first - last).max() > DISTINCT * scale
    is_matrix = bool(is_small or (is_symmetric and is_definite and has_unlike_ends))
    if is_matrix == (order is None):  # a matrix of size 2 needs no order of its spins
        return is_matrix
    diagonal = '"spins" or "orbitals"' if order else f"or else {SPIN_ORDERS}"
    raise InputError(
        f"{table.path}: its four elements may be a matrix, or two orbitals with two spins; "
        f'set bath.layout to "matrix", {diagonal}'
    )


def _needs_spin_order(matrices: Array) -> bool:
    """Returns whether the two orders of the spins give other baths, and the data allow both.

    Three orbitals whose spins are alike only with spin up first are in that order. Two orbitals
    with like spins cannot be told from two like orbitals with unlike spins.
    """
    size = matrices.shape[-1]
    if size <= MAX_ORBITALS or size % 2:
        return False
    other = from_alternating(matrices)
    if np.abs(matrices - other).max() <= 1e-9 * np.abs(matrices).max():
        return False
    return size == 4 or _spin_dependence(matrices) >= DISTINCT * _spin_dependence(other)


def _spin_dependence(matrices: Array) -> float:
    """Returns the largest element of Delta_up - Delta_down, or between the spins."""
    half = matrices.shape[-1] // 2
    difference = matrices[:, :half, :half] - matrices[:, half:, half:]
    return float(max(np.abs(difference).max(), np.abs(matrices[:, :half, half:]).max()))
