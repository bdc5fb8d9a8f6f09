"""Whether a stored function is Delta, the Weiss field G_0, or another one.

Every Green's function falls like 1/z. Delta falls like V^2/z, so its tail tells it from G and G_0
unless V = 1. Only the name tells G_0 from G.
"""

import re

import numpy as np

from heom_mpi._types import Array, Points
from heom_mpi.errors import InputError

BARE = r"g_?(0(?!\d)|zero|bare)"
# What a name may say. The "hyb" of the solver CT-HYB says nothing.
NAMES = {
    "delta": r"delta|(?<!ct)(?<!ct[-_ ])hyb",
    "weiss": rf"weiss|(?<![a-z]){BARE}",
    "other": (
        r"sig|self|green|chi(?![a-z])|spec|(?<![a-z])dos|"
        rf"((?<![a-z])(?!{BARE})g(f|imp|loc|lat+|ret|r|tau|time)?|^[asf])i?w?(?![a-z])"
    ),
}
# How far from 1 the coefficient of 1/z may be in a Green's function, beyond what the mesh leaves
# open. A larger value asks more often what a function is.
TAIL_ERROR = 0.05


def kinds_in_name(path: str) -> set[str]:
    """Returns the keys of ``NAMES`` that a function's name has, or else its nearest group's."""
    for name in reversed(path.lower().split("/")):
        if kinds := {kind for kind, pattern in NAMES.items() if re.search(pattern, name)}:
            return kinds
    return set()


def is_weiss_field(name: str, z: Points, values: Array) -> bool:
    """Returns True for G_0 and False for Delta; raises an InputError if the data leave it open."""
    kinds = kinds_in_name(name)
    if kinds == {"delta"}:
        return False
    if not falls_like_green(z, values):
        if kinds == {"weiss"}:
            raise _unsettled("is named like a Weiss field, but does not fall like 1/w")
        return False
    if "weiss" in kinds and "delta" not in kinds:
        return True
    raise _unsettled("falls like 1/w, as G and the Weiss field do, and Delta only if V = 1")


def _unsettled(reason: str) -> InputError:
    """Returns the error that asks for ``bath.function``."""
    return InputError(f'{reason}; say what it is with bath.function = "delta" or "weiss"')


def falls_like_green(z: Points, values: Array) -> bool:
    """Returns whether every diagonal element may be 1/z at large z, on either axis."""
    diagonal = np.diagonal(values, axis1=1, axis2=2)
    if not diagonal.all():
        return False
    if np.iscomplexobj(z):
        # Im 1/G = w + constant + O(1/w). The change of its slope shows what remains of the last.
        quarters = np.array_split(np.column_stack([z.imag, (1 / diagonal).imag]), 4)[1:]
        steps = np.diff([np.median(quarter, axis=0) for quarter in quarters], axis=0)
        earlier, coefficient = steps[:, 1:] / steps[:, :1]
        open_range = 2 * np.abs(coefficient - earlier)
    else:
        # The coefficient is the weight of -Im G / pi. A tail like 1/w^2 may lie outside the window.
        spectrum = -diagonal.imag / np.pi
        open_range = np.abs(spectrum[[0, -1]]).sum(axis=0) * np.ptp(z) / 2
        coefficient = np.diff(z) @ (spectrum[1:] + spectrum[:-1]) / 2 + open_range
    return bool((np.abs(coefficient - 1) <= TAIL_ERROR + open_range).all())
