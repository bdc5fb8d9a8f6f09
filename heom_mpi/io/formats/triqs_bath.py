"""The hybridization in a TRIQS archive, with the impurity's levels if it has a Weiss field."""

import re
from dataclasses import dataclass, replace

import h5py
import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.formats import triqs
from heom_mpi.io.formats.function_kinds import is_weiss_field, kinds_in_name
from heom_mpi.io.formats.notices import Notify
from heom_mpi.io.formats.triqs import Function
from heom_mpi.io.formats.triqs_blocks import BlockChoice, has_both_spins, joined
from heom_mpi.io.formats.triqs_matsubara import on_matsubara_axis
from heom_mpi.physics.bath.matrices import hermitian_part
from heom_mpi.physics.bath.matsubara_data import levels_plus_delta, split_weiss_field

# Of the mean |Delta|: how far that of a Weiss field may be from it, if both are of one impurity.
SAME_BATH = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class ArchivedBath:
    """Delta as matrices with spin up first, at real or at positive Matsubara frequencies.

    ``levels`` is the h of G_0 = 1 / (z - h - Delta), if the archive states it.
    """

    name: str
    omega: Array
    delta: Array
    has_both_spins: bool
    levels: Array | None = None


@dataclass(frozen=True, kw_only=True)
class ArchiveKeys:
    """The config keys that settle what is read from an archive."""

    on_real_axis: bool
    dataset: str | None
    function: str | None
    choice: BlockChoice


def read_triqs_bath(file: h5py.File, keys: ArchiveKeys, notify: Notify) -> ArchivedBath:
    """Returns the bath of ``keys.dataset``, or else of the archive's Delta or Weiss field."""
    every = {name: f for name, f in triqs.functions_in(file).items() if f.axis}
    functions = {n: f for n, f in every.items() if (f.axis == "ReFreq") == keys.on_real_axis}
    if keys.dataset is None:
        function = _chosen(functions, every, keys)
        notify(f"the hybridization is read from {function.name}; bath.dataset chooses another")
    else:
        function = _named(functions, every, keys.dataset.strip("/"))
    if "NOT_CONVERGED" in file:
        notify("it is the export of a run that has not converged")
    if _without_spin_flips(function.name) in functions and keys.choice.order is None:
        # Only our own export has both functions.
        keys = replace(keys, choice=replace(keys.choice, spin_order="up_first"))
    z, values = _read(file, function, keys.choice, notify)
    with errors_in(function.name):
        is_weiss = (
            keys.function == "weiss" if keys.function else is_weiss_field(function.name, z, values)
        )
        if not is_weiss:
            levels = _levels_beside(file, function, z, values, functions, keys)
        elif keys.on_real_axis:
            # This is h + Delta. The comparison of Re Delta with Gamma finds h, and adds it.
            values = levels_plus_delta(z, values)
            levels = np.zeros(values.shape[1:])
        else:
            levels, values = split_weiss_field(z.imag, values)
    return ArchivedBath(
        name=function.name,
        omega=z if keys.on_real_axis else z.imag,
        delta=values,
        has_both_spins=has_both_spins(list(function.blocks)),
        levels=levels,
    )


def _without_spin_flips(name: str) -> str | None:
    """Returns Delta_w for Delta_ud_w, and so on: our export writes both, with spin up first."""
    match = re.fullmatch(r"(.*)_ud(_i?w)", name)
    return match[1] + match[2] if match else None


def _named(functions: dict[str, Function], every: dict[str, Function], name: str) -> Function:
    """Returns the function of this name, which must be on the axis that was asked for."""
    if name in functions:
        return functions[name]
    cause = _on_other_axis(every[name]) if name in every else "is not a Green's function here"
    listed = ", ".join(list(functions)[:20]) or "none"
    raise InputError(f"bath.dataset {name!r} {cause}; the functions on this axis are: {listed}")


def _on_other_axis(function: Function) -> str:
    """Returns the words that name the key for this function's axis."""
    if function.axis == "ReFreq":
        return 'is on the real axis, and so needs bath.axis = "real"'
    return 'is Matsubara or time data, and so needs bath.axis = "matsubara"'


def _chosen(
    functions: dict[str, Function], every: dict[str, Function], keys: ArchiveKeys
) -> Function:
    """Returns Delta, or else Delta(tau), or else the Weiss field: the outermost that is not zero.

    A lone function may have any name, unless that says that it is something else.
    """
    if not every:
        raise InputError("holds no Green's function of TRIQS or w2dynamics")
    ranked: dict[tuple[int, ...], list[Function]] = {}
    parts = set(map(_without_spin_flips, functions))
    for name, function in functions.items():
        kinds = kinds_in_name(name)
        is_alone = len(functions) == 1 and (not kinds or keys.function is not None)
        is_delta = "delta" in kinds and keys.function != "weiss"
        is_weiss = "weiss" in kinds and keys.function != "delta" and function.axis != "ImTime"
        if (is_alone or is_delta or is_weiss) and name not in parts:
            has_own_name = bool(kinds_in_name(name.rstrip("/0123456789").rpartition("/")[2]))
            rank = (not has_own_name, not is_delta, function.axis == "ImTime")
            ranked.setdefault((*rank, name.count("/")), []).append(function)
    for _, rivals in sorted(ranked.items()):
        triqs.require_readable(rivals)
        filled = [f for f in rivals if any(g["data"][()].any() for g in f.blocks.values())]
        if len(filled) > 1:
            raise InputError(f"set bath.dataset to one of {', '.join(f.name for f in filled)}")
        if filled:
            return filled[0]
    others = [f for name, f in every.items() if name not in functions]
    others.sort(key=lambda f: not kinds_in_name(f.name) & {"delta", "weiss"})
    message = "holds no hybridization on this axis"
    if functions:
        message += (
            f", only {', '.join(list(functions)[:6])}; if one of these is Delta or the Weiss "
            "field, name it with bath.dataset"
        )
    if others:
        message += f". {others[0].name} {_on_other_axis(others[0])}"
    raise InputError(message)


def _read(
    file: h5py.File, function: Function, choice: BlockChoice, notify: Notify
) -> tuple[Points, Array]:
    """Returns the real w or the i w_n of a function, and its matrices among all flavours."""
    triqs.require_readable([function])
    with errors_in(function.name):
        triqs.require_few_flavours(function.flavours)
        axis = str(function.axis)
        meshes, blocks = [], {}
        for name, group in function.blocks.items():
            omega, blocks[name] = (
                triqs.on_real_axis(group) if axis == "ReFreq" else on_matsubara_axis(group, axis)
            )
            meshes.append(omega)
        if not all(np.array_equal(omega, other) for other in meshes):
            raise InputError("its blocks are not on one mesh")
        values = joined(file, blocks, choice, notify)
        if axis != "ReFreq":
            return 1j * omega, values
        # Re Delta diverges at a step of Gamma. A line between the neighbours keeps the weight.
        is_finite = np.isfinite(values).all(axis=(1, 2))
        if not (is_finite[1:] | is_finite[:-1]).all() or is_finite.sum() < 2:
            raise InputError("holds NaN or infinity, and not only at single points")
        return omega[is_finite], values[is_finite]


def _levels_beside(
    file: h5py.File,
    function: Function,
    z: Points,
    delta: Array,
    functions: dict[str, Function],
    keys: ArchiveKeys,
) -> Array | None:
    """Returns h = z - 1/G_0 - Delta, if a Weiss field with this Delta is stored beside it."""
    fields = _weiss_fields_beside(function, functions)
    if not fields:
        return None
    triqs.require_readable(fields)
    fits = []
    for field in fields:
        points, weiss = _read(file, field, keys.choice, lambda _: None)
        _, own, theirs = np.intersect1d(z, points, return_indices=True)
        if len(own) and np.linalg.det(weiss).all():
            difference = levels_plus_delta(points[theirs], weiss[theirs]) - delta[own]
            constant = np.median(difference.real, axis=0) + 1j * np.median(difference.imag, axis=0)
            fits.append((np.abs(difference - constant).mean(), np.abs(delta[own]).mean(), constant))
    if fits:
        miss, size, constant = min(fits, key=lambda fit: fit[0])
        if miss <= SAME_BATH * size:
            return hermitian_part(constant)
    if fits and keys.dataset is None:
        raise InputError(
            f"the Weiss field {fields[0].name} has another hybridization; "
            "set bath.dataset to one of the two"
        )
    return None


def _weiss_fields_beside(function: Function, functions: dict[str, Function]) -> list[Function]:
    """Returns the Weiss fields that may belong to this Delta.

    That is the archive's only one with these blocks, or else those in Delta's group whose names
    have its numbers, which count sites or iterations.
    """
    fields = [
        other
        for name, other in functions.items()
        if other is not function
        and kinds_in_name(name) - {"other"} == {"weiss"}
        and other.axis != "ImTime"
        and other.flavours == function.flavours
        and (len(function.blocks) == 1 or set(other.blocks) == set(function.blocks))
    ]
    if len(fields) == 1:
        return fields
    return [f for f in fields if _group_and_numbers(f.name) == _group_and_numbers(function.name)]


def _group_and_numbers(name: str) -> tuple[str, list[str]]:
    """Returns the group that holds a function or its list, and the numbers in the rest."""
    group = name.rstrip("/0123456789").rpartition("/")[0]
    own = name.removeprefix(group).lower()
    return group, re.findall(r"\d+", re.sub("g_?0", "", own, count=1))
