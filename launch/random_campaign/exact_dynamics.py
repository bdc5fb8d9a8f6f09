"""The exact dynamics of one orbital between leads of a finite width. Nothing here uses the solver.

Each lead becomes the levels of a Gauss quadrature, which M levels make exact up to the order t^2M.
Without interaction M can be large, and one-body propagation reaches any time. With it, the filled
and the empty part of a lead get a few levels each; the initial state is then pure at any T.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

Array = np.ndarray
Table = dict[str, Any]
FINE = 2000  # points of a band, from which its quadratures are made


@dataclass(frozen=True)
class DrivenDot:
    """The tables of a config with [dynamics], for leads of the kinds semicircle and flat.

    A drive of the shape "table" has its ``points``, as (times, values), in place of a file.
    """

    config: Table

    @property
    def leads(self) -> list[Table]:
        return list(self.config["bath"])

    @property
    def times(self) -> Array:
        dynamics = self.config["dynamics"]
        return np.linspace(0, dynamics["max_time"], dynamics["time_steps"] + 1)

    def value(self, key: str, time: float) -> float:
        """Returns a key of [model], or a bath's voltage, with the drives that act after t = 0."""
        model = dict(self.config["model"])
        if key == "mu" and "mu" not in model:
            model["mu"] = self.value("U", time) / 2
        model |= {f"bath.{b}.voltage": lead.get("voltage", 0) for b, lead in enumerate(self.leads)}
        drives = [d for d in self.config["dynamics"].get("drive", ()) if d["key"] == key]
        return model.get(key, 0.0) + sum(d["amplitude"] * _shape(d, time) for d in drives if time)

    def voltages(self, time: float) -> Array:
        of_bias = self.value("bias", time) * (0.5 - np.arange(len(self.leads)))
        return of_bias + [self.value(f"bath.{b}.voltage", time) for b in range(len(self.leads))]

    def levels(self, time: float) -> Array:
        """Returns the level of each spin."""
        return -self.value("mu", time) - self.value("field", time) * np.array([1, -1])

    def filled(self, lead: Table, energies: Array) -> Array:
        return expit((lead.get("mu", 0) - energies) / self.config["model"]["temperature"])

    def states(self, minus_i_H: Callable[[float, Array], Array], first: Array) -> Iterator[Array]:
        """Yields the solution of dy/dt = -iH(t) y at each time. It stops at every kink."""
        drives = self.config["dynamics"].get("drive", ())
        kinks = [t for d in drives for t in d.get("points", [[d.get("duration", 0)]])[0]]
        times = self.times
        state = first + 0j
        yield state
        for start, stop in pairwise(np.union1d(times, np.clip(kinks, 0, times[-1]))):
            inside = np.nextafter([start, stop], [stop, start])

            def derivative(time: float, flat: Array, inside: Array = inside) -> Array:
                return minus_i_H(np.clip(time, *inside), flat.reshape(first.shape)).ravel()

            span = (start, stop)
            found = solve_ivp(
                derivative, span, state.ravel(), "DOP853", [stop], rtol=1e-8, atol=1e-10
            )
            state = found.y.reshape(first.shape)
            if stop in times:
                yield state


def _shape(drive: Table, time: float) -> float:
    shapes = {
        "step": lambda: 1.0,
        "ramp": lambda: min(time / drive["duration"], 1),
        "pulse": lambda: time < drive["duration"],
        "sine": lambda: np.sin(drive["frequency"] * time),
        "table": lambda: np.interp(time, *drive["points"]),
    }
    return float(shapes[drive["shape"]]())


def _band(lead: Table) -> tuple[Array, Array]:
    """Returns fine energies, before any voltage, and their weights Gamma dw / pi."""
    angles = np.pi * (np.arange(FINE) + 0.5) / FINE
    power = {"flat": 1, "semicircle": 2}[lead["kind"]]
    weights = lead["gamma"] * lead["width"] * np.sin(angles) ** power / FINE
    return lead.get("center", 0) + lead["width"] * np.cos(angles), weights


def _gauss(energies: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Returns the levels and the hoppings of a measure's Gauss quadrature, by Lanczos."""
    vectors = [np.sqrt(weights / weights.sum())]
    diagonal, beside = [], []
    for _ in range(count):
        following = energies * vectors[-1]
        diagonal.append(vectors[-1] @ following)
        following -= np.transpose(vectors) @ (vectors @ following)
        beside.append(np.linalg.norm(following))
        vectors.append(following / beside[-1])
    levels, modes = eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    return levels, np.sqrt(weights.sum()) * np.abs(modes[0])


def _curves(occupations: Any, double: Any, currents: Any) -> dict[str, Array]:
    """Returns the curves in the shapes of a result's."""
    return {
        "occupations": np.array(occupations)[:, :, None],
        "double_occupancy": np.array(double)[:, None],
        "current": np.array(currents),
    }


def free(dot: DrivenDot, count: int) -> dict[str, Array]:
    """Returns the curves at U = 0, with so many levels in each lead.

    A steady start must be one of equilibrium, at mu = 0.
    """
    energies, hoppings = np.hstack([_gauss(*_band(lead), count) for lead in dot.leads])
    owners = np.repeat(np.arange(len(dot.leads)), count)
    initial = dot.config["dynamics"].get("initial", "steady")

    def diagonal(time: float, spin: int) -> Array:
        return np.append(dot.levels(time)[spin], energies + dot.voltages(time)[owners])

    def of_spin(spin: int) -> Iterator[tuple[float, Array]]:
        def minus_i_H(time: float, orbitals: Array) -> Array:
            product = diagonal(time, spin)[:, None] * orbitals
            product[0] += hoppings @ orbitals[1:]
            product[1:] += np.outer(hoppings, orbitals[0])
            return -1j * product

        if initial == "steady":
            levels, orbitals = np.linalg.eigh(1j * minus_i_H(0.0, np.eye(1 + len(energies))))
            filled = dot.filled({}, levels)
        else:
            orbitals = np.eye(1 + len(energies))
            by_lead = zip(dot.leads, np.split(energies, len(dot.leads)), strict=True)
            own = 0.0 if initial == "empty" else initial[spin]
            filled = np.hstack([own, *(dot.filled(*pair) for pair in by_lead)])
        for state in dot.states(minus_i_H, (orbitals * np.sqrt(filled))[:, filled > 1e-12]):
            with_dot = state @ state[0].conj()  # <a_0† a_k>
            yield with_dot[0].real, np.bincount(owners, 2 * hoppings * with_dot[1:].imag)

    (up, of_up), (down, of_down) = (map(np.array, zip(*of_spin(s), strict=True)) for s in (0, 1))
    return _curves(np.transpose([up, down]), up * down, of_up + of_down)


def interacting(dot: DrivenDot, count: int) -> dict[str, Array]:
    """Returns the curves from occupations of 0 or 1, with so many levels in each part."""
    pieces = []
    for lead in dot.leads:
        energies, weights = _band(lead)
        filled = dot.filled(lead, energies)
        pieces += [_gauss(energies, weights * share, count) for share in (filled, 1 - filled)]
    energies, hoppings = np.hstack(pieces)
    owners, is_empty = np.divmod(np.arange(len(energies)) // count, 2)
    initial = dot.config["dynamics"]["initial"]
    spins = [
        _Spin([bool(own), *(is_empty == 0)], hoppings, owners)
        for own in ([0, 0] if initial == "empty" else initial)
    ]
    up, down = spins
    both = np.outer(up.occupied[:, 0], down.occupied[:, 0])

    def minus_i_H(time: float, state: Array) -> Array:
        in_leads = energies + dot.voltages(time)[owners]
        of_up, of_down = (
            spin.occupied @ np.append(level, in_leads)
            for spin, level in zip(spins, dot.levels(time), strict=True)
        )
        diagonal = of_up[:, None] + of_down + dot.value("U", time) * both
        return -1j * (diagonal * state + up.hopping @ state + (down.hopping @ state.T).T)

    rows = []
    for state in dot.states(minus_i_H, np.outer(up.first, down.first)):
        sides = ((up, state), (down, state.T))
        occupations = [spin.occupied[:, 0] @ (np.abs(own) ** 2).sum(axis=1) for spin, own in sides]
        currents = [[2 * np.vdot(own, m @ own).imag for m in spin.into_dot] for spin, own in sides]
        rows.append((occupations, np.vdot(state, both * state).real, np.sum(currents, axis=0)))
    return _curves(*zip(*rows, strict=True))


class _Spin:
    """The states of one spin with as many electrons as the ``first``. Site 0 is the dot."""

    def __init__(self, first: list[bool], hoppings: Array, owners: Array) -> None:
        sets = list(combinations(range(len(first)), sum(first)))
        numbers = {own: number for number, own in enumerate(sets)}
        self.occupied = np.array([np.isin(range(len(first)), own) for own in sets], dtype=float)
        self.first = (self.occupied == first).all(axis=1)
        into_dot = [sparse.lil_array((len(sets), len(sets))) for _ in range(owners[-1] + 1)]
        for own in (own for own in sets if 0 not in own):
            for place, site in enumerate(own):
                after = numbers[0, *own[:place], *own[place + 1 :]]
                into_dot[owners[site - 1]][after, numbers[own]] = (-1) ** place * hoppings[site - 1]
        self.into_dot = [matrix.tocsr() for matrix in into_dot]
        self.hopping = sum(matrix + matrix.T for matrix in self.into_dot)
