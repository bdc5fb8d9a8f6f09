"""From one reservoir's hybridization on one block of flavours to its modes."""

from dataclasses import dataclass

import numpy as np

from heom_mpi._types import Array, ArrayFunction
from heom_mpi.bath import pade
from heom_mpi.bath.balance import balance
from heom_mpi.bath.fit import MAX_TERMS, Fit, FitTarget, fit_lorentzians
from heom_mpi.bath.lorentzians import Lorentzians
from heom_mpi.bath.modes import Modes, joined, thermal_modes
from heom_mpi.bath.reservoir import Reservoir, submatrix
from heom_mpi.bath.shapes import Hybridization
from heom_mpi.bath.smoothing import Mesh, Sampled, matsubara_anchors

SMOOTHINGS = (0.02, 0.045, 0.1, 0.2)  # tried in turn on a bath too sharp to fit as it is
AFFORDABLE_TERMS = 24


@dataclass(frozen=True)
class Recipe:
    """Tolerances are relative to the bath's height."""

    fit_tolerance: float
    mode_tolerance: float
    local_range: float  # the impurity feels errors beyond this energy less and less
    focus: float  # the width of the window around mu in which the balancing weighs the bath fully
    plain: bool = False
    terms: int | None = None
    pade_order: int | None = None
    diagonal: bool = False  # keep the exponents as they are, for a truncation by level


@dataclass(frozen=True, eq=False)
class Decomposition:
    """``needed`` counts the leading modes that the tolerance asks for."""

    modes: Modes
    weights: Array
    needed: int
    fits: tuple[Fit, ...]
    pade_order: int
    smoothing: float


def decompose(
    reservoir: Reservoir, block: tuple[int, ...], recipe: Recipe, particle_hole: bool
) -> Decomposition | None:
    """Fit, add the Padé poles and balance. None if the reservoir does not touch the block."""
    pieces, fits, order, smoothing = [], [], 0, 0.0
    for flavours, shape in reservoir.parts:
        shared = [f for f in flavours if f in block]
        chosen = [flavours.index(f) for f in shared]
        probe = np.array([1j * shape.reach])
        if not shared or not submatrix(shape.delta, chosen, 0.0)(probe).any():
            continue
        if isinstance(shape, Modes):
            modes = shape
        else:
            fit, used = _lorentzians(shape, chosen, reservoir, recipe)
            order = recipe.pade_order or _pade_order(fit.lorentzians, reservoir, recipe)
            fermi = pade.PadeFermi.of_order(order, reservoir.temperature, reservoir.mu)
            modes = thermal_modes(fit.lorentzians, fermi)
            fits.append(fit)
            smoothing = max(smoothing, used)
        place = np.eye(len(block))[:, [block.index(f) for f in shared]]
        pieces.append(
            Modes(
                modes.rates, place @ modes.coupling, modes.empty @ place.T, modes.filled @ place.T
            )
        )
    if not pieces:
        return None
    modes = joined(pieces)
    if recipe.diagonal:
        strength = np.linalg.norm(modes.coupling, axis=0) ** 2
        weights = strength / (2 * np.abs(modes.rates.diagonal()))
        return Decomposition(modes, weights, len(modes), tuple(fits), order, smoothing)
    balanced = balance(modes, recipe.focus, reservoir.mu, particle_hole)
    needed = balanced.needed(recipe.mode_tolerance)
    return Decomposition(balanced.modes, balanced.weights, needed, tuple(fits), order, smoothing)


def _lorentzians(
    shape: Hybridization, chosen: list[int], reservoir: Reservoir, recipe: Recipe
) -> tuple[Fit, float]:
    """The fit, and the smoothing that it needed."""
    if isinstance(shape, Lorentzians):
        amplitudes = shape.amplitudes[:, np.array(chosen)[:, None], chosen]
        present = amplitudes.any(axis=(1, 2))
        return Fit(Lorentzians(shape.poles[present], amplitudes[present]), 0.0), 0.0
    temperature, reach = reservoir.temperature, shape.reach + abs(reservoir.mu)
    delta = submatrix(shape.delta, chosen, reservoir.mu)
    anchors = matsubara_anchors(temperature, 2 * reach)
    anchor_values = delta(anchors)
    scale = float(np.sqrt(min(np.pi * temperature, reach / 2) * reach / 2))
    most = MAX_TERMS if isinstance(shape, Sampled) else AFFORDABLE_TERMS * len(chosen)
    terms = range(recipe.terms or 1, min(recipe.terms or most, MAX_TERMS) + 1)

    def attempt(gamma: ArrayFunction) -> tuple[Fit, bool]:
        target = FitTarget(gamma, scale, anchors, anchor_values)
        tolerance = recipe.fit_tolerance * np.abs(target.samples[1]).max()
        fit = fit_lorentzians(target, tolerance, terms)
        good = fit.error <= tolerance or isinstance(shape, Sampled) or recipe.terms is not None
        if good and recipe.plain:
            fit = fit_lorentzians(target, tolerance, terms[: len(fit.lorentzians.poles) + 10], True)
        poles = fit.lorentzians.poles + reservoir.mu
        return Fit(Lorentzians(poles, fit.lorentzians.amplitudes), fit.error), good

    fit, good = attempt(submatrix(shape.gamma, chosen, reservoir.mu))
    if good:
        return fit, 0.0
    for smoothing in SMOOTHINGS:
        mesh = Mesh(temperature, 4 * reach, smoothing, 2 * reach)
        values = mesh.smoothed(delta)
        fit, good = attempt(
            Sampled(mesh, mesh.matched(values, delta(mesh.anchors), recipe.fit_tolerance / 4)).gamma
        )
        if good:
            break
    return fit, smoothing


def _pade_order(bath: Lorentzians, reservoir: Reservoir, recipe: Recipe) -> int:
    omega = np.geomspace(reservoir.temperature, 1e3 * (bath.reach + reservoir.temperature), 300)
    sides = [np.abs(bath.gamma(reservoir.mu + sign * omega)).max(axis=(1, 2)) for sign in (-1, 1)]
    height = max(np.max(sides), np.abs(bath.gamma(bath.poles.real)).max())
    felt = recipe.local_range + np.pi * reservoir.temperature
    weight = np.maximum(*sides) / height * felt / (felt + omega)
    return pade.smallest_order(omega, weight, reservoir.temperature, recipe.mode_tolerance / 4)
