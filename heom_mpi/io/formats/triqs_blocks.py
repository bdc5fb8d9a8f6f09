"""Which spin-orbitals the blocks of a TRIQS function stand for."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import h5py
import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.io.formats.flavour_order import SPIN_ORDERS, from_alternating, given_order, reordered
from heom_mpi.io.formats.notices import Notify
from heom_mpi.physics.model.local import MAX_ORBITALS

Blocks = Mapping[str, Array]  # each indexed (point, orbital, orbital), in the archive's order

SPIN = re.compile(r"[-_ ]?(up|down|dn)[-_ ]?", re.IGNORECASE)
SAME = 1e-9  # of the largest value: orders that differ by less need no choice


@dataclass(frozen=True)
class BlockChoice:
    """The user's keys. ``blocks`` has each one's spin-orbitals, counted from 1."""

    layout: str | None = None
    blocks: Mapping[str, Sequence[int]] | None = None
    spin_order: str | None = None

    @property
    def order(self) -> str | None:
        """Returns the order of the spins that ``spin_order`` or ``layout`` gives, if any."""
        return given_order(self.layout, self.spin_order)


def joined(file: h5py.File, blocks: Blocks, choice: BlockChoice, notify: Notify) -> Array:
    """Returns one matrix among all the blocks' flavours, with spin up first."""
    sizes = [values.shape[-1] for values in blocks.values()]
    whole = np.zeros((len(next(iter(blocks.values()))), sum(sizes), sum(sizes)), dtype=complex)
    for end, size, values in zip(np.cumsum(sizes), sizes, blocks.values(), strict=True):
        whole[:, end - size : end, end - size : end] = values
    if choice.blocks is not None:
        return reordered(whole, np.argsort(_listed(blocks, choice.blocks)))
    places = _from_structure(file, blocks, notify) or _from_names(
        blocks, bool(choice.order), notify
    )
    if places is None:
        _require_in_sequence(whole, list(blocks), choice)
        return _with_spin_up_first(whole, choice.order)
    whole = reordered(whole, np.array(sorted(range(len(places)), key=places.__getitem__)))
    if {spin for spin, _ in places} == {0, 1}:
        return whole
    return _with_spin_up_first(whole, choice.order)


def has_both_spins(names: Sequence[str]) -> bool:
    """Returns whether blocks of these names are spin-orbitals, and not orbitals of either spin."""
    return {0, 1} <= set(map(_spin, names)) or any(map(_mixes_spins, names))


def _spin(name: str) -> int | None:
    """Returns 0 if a block's name says up, 1 if it says down, and None if neither or both."""
    spins = {int(word.lower() != "up") for word in SPIN.findall(name)}
    return spins.pop() if len(spins) == 1 else None


def _mixes_spins(name: str) -> bool:
    """Returns whether this is DFTTools' name for a block with both spins, such as ud_0."""
    return bool(re.fullmatch(r"ud(_\d+)?", name))


def _is_same(first: Array, second: Array) -> bool:
    """Returns whether two functions are equal but for rounding, where they are numbers."""
    is_finite = np.isfinite(first).all(axis=(1, 2))
    first = first[is_finite]
    return bool(np.allclose(first, second[is_finite], 0, SAME * np.abs(first).max(initial=0)))


def _with_spin_up_first(whole: Array, order: str | None) -> Array:
    """Returns the matrices with spin up first, from those whose spins are in this ``order``.

    If no order is given, both must give the same matrices.
    """
    size = whole.shape[-1]
    if size <= MAX_ORBITALS or size % 2 or order == "up_first":
        return whole
    sorted_by_spin = from_alternating(whole)
    if order is None and not _is_same(whole, sorted_by_spin):
        raise InputError(f"nothing says which of its {size} rows have spin up; set {SPIN_ORDERS}")
    return sorted_by_spin


def _require_in_sequence(whole: Array, names: list[str], choice: BlockChoice) -> None:
    """Refuses blocks of unknown places, unless a key says that they follow each other."""
    # "up_first" might hold within each block with both spins, or over all of them.
    is_ambiguous = choice.spin_order == "up_first" and any(map(_mixes_spins, names))
    if len(names) == 1 or (choice.order and not is_ambiguous):
        return
    if not _is_same(whole, np.nan_to_num(whole[:, :1, :1]) * np.eye(whole.shape[-1])):
        example = ", ".join(f"{name} = [...]" for name in names[:2])
        alternative = "" if is_ambiguous else f"; or if they follow each other, set {SPIN_ORDERS}"
        raise InputError(
            f"the names {', '.join(names)} do not say which spin-orbitals these blocks hold, and "
            "the archive has no block_structure for them. List those, with spin up first, as in "
            f"bath.blocks = {{{example}}}{alternative}"
        )


def _listed(blocks: Blocks, given: Mapping[str, Sequence[int]]) -> list[int]:
    """Returns the flavour of each row, from ``bath.blocks``."""
    sizes = {name: values.shape[-1] for name, values in blocks.items()}
    named = sorted(flavour for flavours in given.values() for flavour in flavours)
    if sizes != {n: len(f) for n, f in given.items()} or named != list(range(1, len(named) + 1)):
        raise InputError(
            f"bath.blocks must name each spin-orbital once, from 1, for blocks of the sizes {sizes}"
        )
    return [flavour for name in blocks for flavour in given[name]]


def _from_names(blocks: Blocks, in_sequence: bool, notify: Notify) -> list[tuple[int, int]] | None:
    """Returns each row's spin and orbital, if the blocks' names say them.

    They do with a block for each spin or for each spin-orbital, or if the blocks of a spin are
    ``in_sequence``. What a name has beside its spin names the orbitals. Numbered ones are in the
    order of their numbers, and others in that of the archive.
    """
    labels = {name: SPIN.sub("", name) for name in blocks}
    order = list(dict.fromkeys(labels.values()))
    numbered = [match for label in order if (match := re.fullmatch(r"(\D*?)(-?\d{1,9})", label))]
    is_numbered = len(numbered) == len(order) and len({match[1] for match in numbered}) == 1
    if is_numbered:
        order = [match[0] for match in sorted(numbered, key=lambda match: int(match[2]))]
    rows = _rows(blocks)
    in_order = sorted(rows, key=lambda row: order.index(labels[row[0]]))
    up, down = ([row for row in in_order if _spin(row[0]) == spin] for spin in (0, 1))
    if not len(up) == len(down) == len(rows) / 2:
        return None
    is_paired = all(labels[a] == labels[b] for (a, _), (b, _) in zip(up, down, strict=True))
    if not (len(blocks) == 2 or in_sequence or (len(blocks) == len(rows) and is_paired)):
        return None
    if len(blocks) > 2 and not is_numbered:
        notify(f"the model's orbitals are {', '.join(order)}, in the archive's order")
    return [(0, up.index(row)) if row in up else (1, down.index(row)) for row in rows]


def _rows(blocks: Blocks) -> list[tuple[str, int]]:
    """Returns every row of the blocks, as the name of its block and its number there."""
    return [(name, row) for name, values in blocks.items() for row in range(values.shape[-1])]


def _from_structure(
    file: h5py.File, blocks: Blocks, notify: Notify
) -> list[tuple[int, int]] | None:
    """Returns each row's spin and place by DFTTools' ``solver_to_sumk``, if its shells agree.

    All rows of a block with both spins count as spin 0.
    """
    wanted = _rows(blocks)
    found: dict[tuple[tuple[int, int], ...], str] = {}

    def visit(name: str, shell: h5py.Group | h5py.Dataset) -> None:
        if re.search(r"(^|/)solver_to_sumk/\d+$", name) and isinstance(shell, h5py.Group):
            places = {_pair(key): _pair(value.asstr()[()]) for key, value in shell.items()}
            if set(places) == set(wanted):
                found[tuple((_spin(places[k][0]) or 0, places[k][1]) for k in wanted)] = name

    file.visititems(visit)
    if len(found) != 1:
        return None
    ((places, source),) = found.items()
    if len(blocks) > 2:
        notify(f"the blocks are placed by {source}")
    return list(places)


def _pair(text: str) -> tuple[str, int]:
    """Returns a block's name and an index, from the text of a tuple."""
    try:
        name, index = ast.literal_eval(re.sub(r"np\.\w+\((.*?)\)", r"\1", text))
        return str(name), int(index)
    except (ValueError, SyntaxError, TypeError):
        return text, -1
