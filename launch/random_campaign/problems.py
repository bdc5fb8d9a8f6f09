"""Random problems. Nothing here uses the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[Any]
BATHS = ("narrow", "gapped", "pseudogapped", "wide", "asymmetric")
LATTICES = ("bethe", "hypercubic", "square", "cubic", "honeycomb", "skewed")
SHELLS = ((2, "kanamori"), (2, "density"), (2, "kanamori"), (2, "density"), (3, "density"))
SEVERAL_ORBITALS, COLD = "several orbitals", "cold impurities"
OF_LATTICE = ("compressibility", "uniform_susceptibility", "staggered_susceptibility")
HOPPINGS = {"bethe": 1.0, "hypercubic": 1.0, "square": 0.5, "cubic": 0.4}


@dataclass(frozen=True, eq=False)
class RandomProblem:
    """``keys`` is the config's [bath] or [lattice], and ``table`` the file that it reads, if any.

    ``transform`` gives an impurity's Delta(z), or a lattice's Hilbert transform. ``further`` is
    "currents", "susceptibilities", "orbitals" (all elements of G) or "lattice" (the ``OF_LATTICE``)
    if those are judged too.
    """

    name: str
    family: str
    model: dict[str, Any]
    keys: dict[str, Any]
    transform: Callable[[Array], Array]
    table: Array | None = None
    further: str = ""

    @property
    def is_lattice(self) -> bool:
        return self.family in LATTICES or self.keys.get("kind") in LATTICES

    def config(self, folder: Path) -> dict[str, Any]:
        keys = dict(self.keys)
        if self.table is not None:
            keys["file"] = str(folder / f"{self.name}.dat")
            np.savetxt(keys["file"], self.table)
        tables = {"model": self.model, "lattice" if self.is_lattice else "bath": keys}
        if self.further == "susceptibilities":
            tables["response"] = {"susceptibilities": ["spin", "charge"]}
        if self.further == "lattice":
            tables["response"] = {"quantities": list(OF_LATTICE)}
        return tables


def in_a_bath(
    name: str,
    family: str,
    model: dict[str, float],
    random: Generator,
    bath: str,
    weakness: float = 1.0,
) -> RandomProblem:
    """Returns the model in a random bath of one of ``BATHS``, with Gamma times the ``weakness``."""
    keys, table = _bath(random, bath)
    if table is None:
        keys["gamma"] *= weakness
    else:
        table[:, 1] *= weakness
    return RandomProblem(
        name=name,
        family=family,
        model=model,
        keys=keys,
        transform=hybridization(keys, table),
        table=table,
    )


def impurity(seed: int, number: int) -> RandomProblem:
    random, family = np.random.default_rng([seed, 0, number]), BATHS[number % len(BATHS)]
    return in_a_bath(f"impurity-{seed}-{number}", family, _model(random), random, family)


def cold_impurity(seed: int, number: int) -> RandomProblem:
    """A few bath sites give the truth only where the bath or the level has little at low energy."""
    random = np.random.default_rng([seed, 4, number])
    model = _model(random) | {"temperature": spread(random, 0.002, 0.02)}
    return in_a_bath(f"cold-{seed}-{number}", COLD, model, random, BATHS[number % len(BATHS)])


def lattice(seed: int, number: int) -> RandomProblem:
    random, family = np.random.default_rng([seed, 1, number]), LATTICES[number % len(LATTICES)]
    model, table = _model(random), None
    keys: dict[str, Any] = {"kind": family, "t": HOPPINGS.get(family)}
    if family not in HOPPINGS:
        keys, table = {"kind": "dos"}, density_table(family, random.uniform(0.5, 2.5))
    undoped = not {"mu", "filling", "field"} & set(model)
    if undoped and family != "skewed" and model["U"] > 0 and random.random() < 0.7:
        keys["order"] = "neel"
    return RandomProblem(
        name=f"lattice-{seed}-{number}",
        family=family,
        model=model,
        keys=keys,
        transform=band_transform(keys, table),
        table=table,
    )


def several_orbitals(seed: int, number: int) -> RandomProblem:
    """Warm enough, against the bath's width, for a few bath sites to give the truth."""
    random = np.random.default_rng([seed, 3, number])
    orbitals, interaction = SHELLS[number % len(SHELLS)]
    U, width = even(random, 0.5, 8), spread(random, 0.5, 2.5)
    J, coldest = round(U * even(random, 0, 0.25), 3), 0.1 if number % 5 in (1, 3) else 0.25
    symmetric = U / 2 + (orbitals - 1) * (2 * U - 5 * J) / 2
    model = {"orbitals": orbitals, "interaction": interaction, "U": U, "J": J}
    model["temperature"] = spread(random, coldest * width, 3 * coldest * width)
    model["mu"] = symmetric if random.random() < 0.25 else even(random, -0.5, symmetric)
    if random.random() < 0.3:
        model["field"] = spread(random, 0.01, 0.5)
    if random.random() < 0.3:
        model["crystal_field"] = [0.0] * (orbitals - 1) + [even(random, -0.5, 0.5)]
    keys = {"kind": str(random.choice(["semicircle", "flat"])), "width": width}
    keys |= {"gamma": spread(random, 0.1, 1), "center": even(random, -0.5, 0.5) * (number % 2)}
    return RandomProblem(
        name=f"orbitals-{seed}-{number}",
        family=SEVERAL_ORBITALS,
        model=model,
        keys=keys,
        transform=hybridization(keys),
    )


def spread(random: Generator, lowest: float, highest: float) -> float:
    """Evenly distributed in the logarithm."""
    return float(f"{np.exp(random.uniform(np.log(lowest), np.log(highest))):.3g}")


def even(random: Generator, lowest: float, highest: float) -> float:
    return round(float(random.uniform(lowest, highest)), 3)


def _model(random: Generator) -> dict[str, float]:
    U = even(random, -4, 8) if random.random() < 0.8 else spread(random, 8, 30)
    model = {"U": U, "temperature": spread(random, 0.02, 2)}
    doping = random.choice(["symmetric", "mu", "filling"], p=[0.3, 0.35, 0.35])
    if doping == "mu":
        model["mu"] = even(random, min(U, 0) - 1, max(U, 0) + 1)
    if doping == "filling":
        model["filling"] = even(random, 0.02, 1.98)
    if random.random() < 0.35:
        model["field"] = spread(random, 0.01, 0.5)
    return model


def _bath(random: Generator, family: str) -> tuple[dict[str, Any], Array | None]:
    if family in ("narrow", "wide"):
        kind = str(random.choice(["lorentzian", "semicircle", "flat"]))
        narrow = family == "narrow"
        width = spread(random, 0.03, 0.5) if narrow else spread(random, 4, 50)
        center = even(random, -0.5, 0.5) * (random.random() < 0.5)
        gamma = spread(random, 0.03, 1)
        return {"kind": kind, "gamma": gamma, "width": width, "center": center}, None
    height = spread(random, 0.05, 0.8)
    if family == "gapped":
        bands = []
        for side in (-1, 1):
            edge, width = even(random, 0.2, 1.5), even(random, 1, 3)
            x = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 101))
            shape = (1 - x**2) ** random.choice([0.1, 0.5, 2])
            bands.append(np.column_stack([side * (edge + width / 2) + x * width / 2, shape]))
        omega, shape = np.vstack(bands).T
    elif family == "pseudogapped":
        x = np.sinh(np.linspace(-5, 5, 401)) / np.sinh(5)
        omega = x * even(random, 1, 4)
        shape = np.abs(x) ** even(random, 0.3, 2) * (1 - x**2) ** random.choice([0.1, 0.5, 2])
    else:
        omega = np.linspace(-9, 9, 721)
        peaks = [(even(random, -3, 3), spread(random, 0.2, 1.5)) for _ in range(3)]
        shape = sum(random.uniform(0.2, 1) * np.exp(-(((omega - c) / w) ** 2)) for c, w in peaks)
    return {}, np.column_stack([omega, height * shape / shape.max()])


def _pole_sum(energies: Array, weights: Array) -> Callable[[Array], Array]:
    return lambda z: (1 / (z[..., None] - energies)) @ weights


def _quadrature(table: Array) -> tuple[Array, Array]:
    """Points and weights that integrate the straight lines through a table times 1 / (z - x)."""
    x = np.union1d(table[:, 0], np.linspace(table[0, 0], table[-1, 0], 400))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(x)[:, None] / 2
    points = (x[:-1, None] + half * (1 + nodes)).ravel()
    return points, (half * weights).ravel() * np.interp(points, *table.T)


def _semicircle(z: Array, width: float) -> Array:
    return 2 / (z + np.sqrt(z - width) * np.sqrt(z + width))


def hybridization(keys: dict[str, Any], table: Array | None = None) -> Callable[[Array], Array]:
    """Delta(z) = int dw/pi Gamma(w) / (z - w), well above the real axis."""
    if table is not None:
        points, weights = _quadrature(table)
        return _pole_sum(points, weights / np.pi)
    gamma, width, center = keys["gamma"], keys["width"], keys.get("center", 0.0)
    forms = {
        "lorentzian": lambda x: width / (x + 1j * width),
        "semicircle": lambda x: width / 2 * _semicircle(x, width),
        "flat": lambda x: (np.log(x + width) - np.log(x - width)) / np.pi,
    }
    return lambda z: gamma * forms[keys.get("kind", "lorentzian")](z - center)


def _binned(energies: Array, count: int) -> tuple[Array, Array]:
    """Each energy shares its weight between its two nearest of some even points."""
    points = np.linspace(energies.min(), energies.max(), count)
    place = np.interp(energies.ravel(), points, np.arange(count) * (1 - 1e-12))
    left = place.astype(int)
    weights = np.bincount(left, left + 1 - place, count) + np.bincount(
        left + 1, place - left, count
    )
    return points, weights / energies.size


def density_table(family: str, skew: float = 1.0) -> Array:
    """Columns of energy and density of states, with unit weight."""
    if family == "honeycomb":
        k = np.exp(2j * np.pi * (np.arange(1500) + 0.5) / 1500)
        size = np.abs(1 + k[:, None] + k)
        energies, density = _binned(np.array([-size, size]), 241)
        density[[0, -1]] *= 2  # the end points collect from one side only
    else:
        energies = 2 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 201))
        density = (2 + energies) ** 0.5 * (2 - energies) ** skew
    table = np.column_stack([energies, density])
    return table / [1, _quadrature(table)[1].sum()]


def band_transform(keys: dict[str, Any], table: Array | None = None) -> Callable[[Array], Array]:
    """int de rho(e) / (z - e), well above the real axis."""
    if table is not None:
        return _pole_sum(*_quadrature(table))
    t = keys["t"]
    if keys["kind"] == "bethe":
        return lambda z: _semicircle(z, 2 * t)
    if keys["kind"] == "hypercubic":
        energies = t * np.linspace(-8, 8, 2001)
        density = np.exp(-((energies / t) ** 2) / 2)
        return _pole_sum(energies, density / density.sum())
    chain = -2 * t * np.cos(np.pi * (np.arange(160) + 0.5) / 160)
    others = chain if keys["kind"] == "square" else chain[:, None] + chain
    energies, weights = _binned(others, 4001)
    kept = weights > 0

    def transform(z: Array) -> Array:
        x = z[..., None] - energies[kept]
        return (1 / (np.sqrt(x - 2 * t) * np.sqrt(x + 2 * t))) @ weights[kept]

    return transform
