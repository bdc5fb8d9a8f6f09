"""Join the levels that a bath's file states with those of the model.

A Weiss field G_0 = 1 / (z - h - Delta) has all of the one-body Hamiltonian h, with its -mu. A
constant in Delta acts in addition to the model's own h.
"""

from collections.abc import Collection, Sequence

import numpy as np

from heom_mpi._types import Array
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.formats.notices import Notify
from heom_mpi.physics.bath.matsubara_data import denoised_levels
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.bath.shapes import Source, source_of
from heom_mpi.physics.model.local import LocalModel

# Shares of the level's width, which is |Delta(i pi T)| or T:
AGREEMENT = 1e-3  # levels that differ by less agree
ROUNDING = 2e-5  # a smaller difference is the file's rounding
LEVEL_KEYS = ("mu", "crystal_field", "field")
CHOICES = 'set bath.levels to "file" or "model", to say whose levels count'


def with_file_levels(
    model: LocalModel,
    mu: float,
    reservoirs: Sequence[Reservoir],
    notify: Notify,
    given: Collection[str],
) -> tuple[LocalModel, float]:
    """Returns the model with the levels that the baths' files state, and its mu.

    ``given`` are the keys of ``[model]`` that the user has set. A Weiss field must agree with
    those, and takes the place of the others' defaults.
    """
    added = np.zeros_like(model.levels, dtype=complex)
    constants = np.zeros_like(added)
    for reservoir in reservoirs:
        source = source_of(reservoir.parts[0][1])
        if source is None or source.levels is None:
            continue
        lowest = np.array([reservoir.mu + 1j * np.pi * reservoir.temperature])
        width = max(np.abs(reservoir.delta(lowest)).max(), reservoir.temperature)
        levels = reservoir.placed(source.levels)
        with errors_in(source.origin):
            if source.is_whole or source.whose == "file":
                if len(reservoir.reached) < model.flavours:
                    raise InputError("the levels of a whole impurity do not go with bath.orbitals")
                change = _change(model.levels + added, levels, source, given, width)
                added += change
                given = {*given, *LEVEL_KEYS}  # a further Weiss field must agree with this one
                if change.any():
                    notify(f"{source.origin}: the model takes over its levels {_shown(levels)}")
            elif source.whose is None and levels.any():
                if np.abs(levels - model.levels).max() <= AGREEMENT * width:
                    raise InputError(
                        f"Delta holds the constant {_shown(levels)}, which the model has as its "
                        f"level too, so that it would count twice; {CHOICES}"
                    )
                constants += denoised_levels(levels, ROUNDING * width)
                notify(
                    f"{source.origin}: Delta holds the constant {_shown(levels)}, which is added "
                    "to the model's levels"
                )
    if not (added.any() or constants.any()):
        return model, mu
    mu -= float(added.diagonal().real.mean())
    return LocalModel.checked(model.with_levels_added(added + constants).hamiltonian), mu


def _change(
    own: Array, levels: Array, source: Source, given: Collection[str], width: float
) -> Array:
    """Returns what must be added to the model's levels ``own``, for the file's ``levels``."""
    difference = levels - own
    diagonal = difference.diagonal().real.reshape(2, -1)
    by_orbital = np.tile(diagonal.mean(axis=0), 2)
    parts = {
        "mu": diagonal.mean() * np.eye(len(own)),
        "crystal_field": np.diag(by_orbital - diagonal.mean()),
        "field": np.diag(diagonal.ravel() - by_orbital),
        "hopping": difference - np.diag(difference.diagonal()),
    }
    if "filling" in given:
        del parts["mu"]  # the search sets it
    stated = {*given, *LEVEL_KEYS} if source.whose == "model" else set(given)
    if (own - np.diag(own.diagonal())).any():
        stated.add("hopping")
    if source.whose == "file":
        stated = set()
    unlike = {key for key, part in parts.items() if np.abs(part).max() > AGREEMENT * width}
    if source.whose is None and unlike & stated:
        raise InputError(
            f"it has the levels {_shown(levels)}, but the model has {_shown(own)}, with another "
            f"{min(unlike & stated)}; {CHOICES}"
        )
    is_centered = abs(levels.diagonal().real.mean()) <= AGREEMENT * width
    if source.whose is None and "mu" in unlike and is_centered:
        raise InputError(
            "its levels are at 0, as at mu = 0, but also as at half filling if the Weiss field "
            f"holds the Hartree term; set model.mu = 0, or {CHOICES}"
        )
    taken = sum((part for key, part in parts.items() if key not in stated), 0 * difference)
    return denoised_levels(taken, ROUNDING * width)


def _shown(levels: Array) -> str:
    """Returns the diagonal of these levels as text, and the size of the rest."""
    text = ", ".join(f"{level:.6g}" for level in denoised_levels(levels).diagonal().real)
    between = np.abs(denoised_levels(levels) - np.diag(denoised_levels(levels).diagonal())).max()
    return f"{text}, and up to {between:.6g} between them" if between else text
