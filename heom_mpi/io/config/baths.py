"""From a checked ``[bath]`` table, or from arrays, to a reservoir."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import Array
from heom_mpi.errors import InputError, errors_in
from heom_mpi.heom.impurity.faint_bath import with_faint_bath
from heom_mpi.heom.impurity.problem import Problem
from heom_mpi.io.config import schema
from heom_mpi.io.config.bath_files import shapes_in_file
from heom_mpi.io.config.file_levels import LEVEL_KEYS, with_file_levels
from heom_mpi.io.formats.notices import Notify
from heom_mpi.physics.bath import exponents
from heom_mpi.physics.bath.lorentzians import Lorentzians
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.bath.modes import Modes
from heom_mpi.physics.bath.reservoir import Reservoir
from heom_mpi.physics.bath.shapes import Hybridization, Semicircle, Tabulated, source_of
from heom_mpi.physics.model.local import MAX_ORBITALS, LocalModel

MOST_TERMS = 1000  # of all baths together; balancing their modes takes time like the cube


def reservoir(
    shapes: list[Hybridization],
    flavours: int,
    temperature: float,
    mu: float,
    orbitals: Sequence[int] | None = None,
) -> Reservoir:
    """Returns a reservoir whose shapes fill the flavours of these ``orbitals``, or all, in order.

    They repeat for further orbitals and spins. Exponents bring their own mu and temperature.
    """
    reached = _flavours_of(orbitals, flavours)
    whose = "bath.orbitals'" if orbitals else "the model's"
    probes = [shape.delta(np.array([1j * shapes[0].reach]))[0] for shape in shapes]
    sizes = [len(probe) for probe in probes]
    if sum(sizes) not in (1, len(reached) // 2, len(reached)):
        raise InputError(
            f"the bath has blocks of sizes {sizes}, which fit neither {whose} "
            f"{len(reached) // 2} orbital(s) nor its {len(reached)} spin-orbitals"
        )
    source = source_of(shapes[0])
    if source and source.has_both_spins and sum(sizes) < len(reached):
        # Only one orbital with equal spins can stand for every orbital.
        parts = [block_diag(*probes), *([] if source.levels is None else [source.levels])]
        if sum(sizes) != 2 or not all(np.allclose(p, p[0, 0] * np.eye(2)) for p in parts):
            raise InputError(
                f"{source.origin} has {sum(sizes)} spin-orbitals, but "
                f"{'bath.orbitals' if orbitals else 'the model'} has {len(reached)}"
            )
    if isinstance(shapes[0], Modes):
        mu, temperature = exponents.mu_and_temperature(shapes[0], temperature)
    repeats = len(reached) // sum(sizes)
    blocks = np.split(reached, np.cumsum(sizes * repeats)[:-1])
    placed = zip((tuple(block.tolist()) for block in blocks), shapes * repeats, strict=True)
    return Reservoir(flavours=flavours, parts=tuple(placed), temperature=temperature, mu=mu)


def _flavours_of(orbitals: Sequence[int] | None, flavours: int) -> Array:
    """Returns the flavours of these orbitals, which count from 1, or else all; spin up is first."""
    if orbitals is None:
        return np.arange(flavours)
    if max(orbitals) > flavours // 2:
        raise InputError(
            f"orbitals names orbital {max(orbitals)}, but the model has {flavours // 2}"
        )
    return np.arange(flavours).reshape(2, -1)[:, np.array(orbitals) - 1].ravel()


def problem_of(
    model: LocalModel,
    mu: float,
    reservoirs: Sequence[Reservoir],
    notify: Notify,
    given: Collection[str] = LEVEL_KEYS,
) -> tuple[Problem, float]:
    """Returns the impurity in these baths, and its mu, with the levels that their files state.

    ``given`` are the keys of ``[model]`` that the user has set; a matrix sets them all.
    """
    shapes = [reservoir.parts[0][1] for reservoir in reservoirs]
    terms = sum(len(shape.poles) for shape in shapes if isinstance(shape, Lorentzians))
    terms += sum(len(shape) for shape in shapes if isinstance(shape, Modes))
    if terms > MOST_TERMS:
        raise InputError(
            f"the baths have {terms:,} Lorentzians or exponents in all; the limit is {MOST_TERMS:,}"
        )
    with errors_in("bath.file"):
        model, mu = with_file_levels(model, mu, reservoirs, notify, given)
    return with_faint_bath(Problem(model, tuple(reservoirs))), mu


def shapes_of(
    bath: dict[str, Any], folder: Path, notify: Notify, temperature: float | None = None
) -> list[Hybridization]:
    """Returns the blocks of the hybridization that a ``[bath]`` table describes."""
    kind = bath["kind"]
    if kind == "file":
        path = folder / Path(bath["file"]).expanduser()
        return shapes_in_file(path, bath, bath.get("temperature", temperature), notify)
    if kind == "exponents":
        modes = exponents.modes_of(*(np.array(bath[key]) @ [1, 1j] for key in schema.EXPONENT_KEYS))
        if not exponents.has_filling(modes, bath.get("mu"), bath.get("temperature")):
            own_mu, own_temperature = exponents.own_filling(modes)
            raise InputError(
                f"exponents fix their own filling, and these have mu = {own_mu:.7g} and the "
                f"temperature {own_temperature:.7g}; leave out bath.mu and bath.temperature"
            )
        return [modes]
    lists = [bath["gamma"], bath["width"], bath.get("center", [0.0])]
    if kind == "lorentzian":
        return [lorentzians(*map(np.array, lists))]
    if max(map(len, lists)) > 1:
        raise InputError(
            f'gamma, width and center take lists only for kind = "lorentzian", not "{kind}"'
        )
    height, width, center = (values[0] for values in lists)
    shape = Semicircle if kind == "semicircle" else Tabulated.flat
    return [shape(height=height, width=width, center=center)]


def lorentzians(gamma: Array, width: Array, center: Array) -> Lorentzians:
    """Returns a sum of Lorentzians; ``gamma`` has a number or a Hermitian matrix for each."""
    gamma = gamma[:, None, None] if gamma.ndim == 1 else gamma
    require_hermitian(gamma)
    if len(gamma) > schema.MOST_ENTRIES:
        raise InputError(f"gamma has {len(gamma)} terms; the limit is {schema.MOST_ENTRIES}")
    if len({len(gamma), len(width), len(center)} - {1}) > 1:
        raise InputError("gamma, width and center must have the same length")
    _, width, center = np.broadcast_arrays(gamma[:, 0, 0], width, center)
    if np.linalg.eigvalsh(gamma).min() < -1e-12 * np.abs(gamma).max():
        raise InputError("gamma must not be negative")
    return Lorentzians(center - 1j * width, gamma * width[:, None, None] + 0j)


def require_hermitian(gamma: Array) -> None:
    """Refuses anything but a list of Hermitian matrices among an impurity's flavours."""
    if gamma.ndim != 3 or not gamma.size or gamma.shape[1] != gamma.shape[2]:
        raise InputError("gamma must hold one or more numbers, or square matrices of them")
    if gamma.shape[1] > 2 * MAX_ORBITALS:
        raise InputError(f"gamma has {gamma.shape[1]} rows; the limit is {2 * MAX_ORBITALS}")
    if np.abs(gamma - adjoint(gamma)).max() > 1e-9 * np.abs(gamma).max():
        raise InputError(
            "gamma must be real, or a Hermitian matrix: it is (i/2)(Delta - Delta†), not Delta"
        )
