"""Which spin-orbitals the blocks of a TRIQS function stand for."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import h5py
import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import Array, IntArray
from heom_mpi.errors import InputError
from heom_mpi.formats.flavour_order import ORDERS, Notify, in_our_order, permuted

Blocks = Mapping[str, Array]  # each indexed (point, orbital, orbital), in the archive's order


@dataclass(frozen=True)
class BlockChoice:
    """The user's keys. ``blocks`` has each one's spin-orbitals, counted from 1."""

    layout: str | None = None
    blocks: Mapping[str, Sequence[int]] | None = None


def joined(file: h5py.File, blocks: Blocks, choice: BlockChoice, notify: Notify) -> Array:
    """One matrix among all their flavours, with spin up first."""
    if len({len(values) for values in blocks.values()}) > 1:
        raise InputError(f"the blocks {', '.join(blocks)} are not on one mesh")
    if choice.blocks is not None:
        return _placed(blocks, _checked(blocks, choice.blocks))
    if choice.layout == "orbitals":
        return in_our_order(_diagonal(list(blocks.values())), "orbitals")
    if choice.layout is None and (found := _from_structure(file, blocks, notify)):
        return _placed(blocks, found)
    names = sorted(blocks, key=lambda name: (_spin(name) == "down", _numbers(name)))
    if choice.layout is None and not _is_evident(blocks):
        example = ", ".join(f"{name} = [...]" for name in list(blocks)[:2])
        raise InputError(
            f"the names {', '.join(blocks)} do not say which spin-orbitals these blocks hold, and "
            "the archive has no block_structure for them. List those, with spin up first, as in "
            f"bath.blocks = {{{example}}}; or if they follow each other, set bath.layout to "
            f"{ORDERS}"
        )
    return _diagonal([blocks[name] for name in names])


def _spin(name: str) -> str | None:
    if re.search("dn|down", name, re.IGNORECASE):
        return "down"
    return "up" if re.search("up", name, re.IGNORECASE) else None


def _numbers(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d{1,9}", name)]


def _is_evident(blocks: Blocks) -> bool:
    """One block, or one for each spin, or one for each spin-orbital; or all flavours are alike."""
    whole, spins = _diagonal(list(blocks.values())), [_spin(name) for name in blocks]
    if len(blocks) == 1 or np.array_equal(whole, whole[:, :1, :1] * np.eye(whole.shape[-1])):
        return True
    return spins.count("up") == spins.count("down") == len(spins) / 2 and len(spins) in (
        2,
        whole.shape[-1],
    )


def _diagonal(parts: Sequence[Array]) -> Array:
    return np.array([block_diag(*row) for row in zip(*parts, strict=True)])


def _placed(blocks: Blocks, flavours: Mapping[str, IntArray]) -> Array:
    return permuted(_diagonal(list(blocks.values())), np.concatenate([flavours[n] for n in blocks]))


def _checked(blocks: Blocks, given: Mapping[str, Sequence[int]]) -> dict[str, IntArray]:
    sizes = {name: values.shape[-1] for name, values in blocks.items()}
    named = sorted(flavour for flavours in given.values() for flavour in flavours)
    if sizes != {n: len(f) for n, f in given.items()} or named != list(range(1, len(named) + 1)):
        raise InputError(
            f"bath.blocks must name each spin-orbital once, from 1, for blocks of the sizes {sizes}"
        )
    return {name: np.array(flavours) - 1 for name, flavours in given.items()}


def _from_structure(file: h5py.File, blocks: Blocks, notify: Notify) -> dict[str, IntArray] | None:
    """From DFTTools' ``solver_to_sumk``, if all shells that have these blocks agree."""
    wanted = [(name, row) for name, values in blocks.items() for row in range(values.shape[-1])]
    found: dict[tuple[tuple[bool, int], ...], str] = {}

    def visit(name: str, shell: h5py.Group | h5py.Dataset) -> None:
        if re.search(r"(^|/)solver_to_sumk/\d+$", name) and isinstance(shell, h5py.Group):
            places = {_pair(key): _pair(value.asstr()[()]) for key, value in shell.items()}
            if set(places) == set(wanted):
                found[tuple((_spin(places[k][0]) == "down", places[k][1]) for k in wanted)] = name

    file.visititems(visit)
    if len(found) != 1:
        return None
    ((places, source),) = found.items()
    if len(blocks) > 2:
        notify(f"{file.filename}: its blocks are placed by {source}")
    flavours = np.array([sorted(places).index(place) for place in places])
    ends = np.cumsum([values.shape[-1] for values in blocks.values()])
    return dict(zip(blocks, np.split(flavours, ends[:-1]), strict=True))


def _pair(text: str) -> tuple[str, int]:
    """A block's name and an index, from the text of a tuple."""
    try:
        name, index = ast.literal_eval(re.sub(r"np\.\w+\((.*?)\)", r"\1", text))
        return str(name), int(index)
    except (ValueError, SyntaxError, TypeError):
        return text, -1
