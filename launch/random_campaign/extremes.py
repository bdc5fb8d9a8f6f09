"""Random problems with huge energies, with gaps, and with susceptibilities.

Exact diagonalisation judges them all. Nothing here uses the solver.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from random_campaign.problems import (
    HOPPINGS,
    RandomProblem,
    band_transform,
    even,
    in_a_bath,
    spread,
)

HUGE, GAPS, SUSCEPTIBILITIES = "huge U and fields", "gaps", "susceptibilities"
LARGEST_U, LARGEST_FIELD = 1e8, 1e6
COLDEST = 3e-7  # of the largest energy; a run refuses temperatures not far below


def huge_energies(seed: int, number: int) -> RandomProblem:
    """Returns an impurity whose U or field is at least 100 times its other energies.

    In turn: a level at the Fermi level whose double occupancy U forbids; the same for holes; a
    field with one spin at the Fermi level; a spin of the symmetric model; a field that empties it.
    """
    random = np.random.default_rng([seed, 6, number])
    U = LARGEST_U if number == 0 else spread(random, 1e2, LARGEST_U)
    field = spread(random, 1e2, LARGEST_FIELD)
    level = even(random, -1, 1)
    model = (
        {"U": U, "mu": -level},
        {"U": U, "mu": U + level},
        {"U": even(random, -2, 6), "mu": -level - field, "field": field},
        {"U": U, "field": spread(random, 0.01, 0.5)},
        {"U": even(random, -2, 6), "field": field},
    )[number % 5]
    largest = abs(model["U"]) + 2 * model.get("field", 0.0)
    model["temperature"] = max(spread(random, 0.1, 1), COLDEST * largest)
    bath = str(random.choice(["narrow", "asymmetric", "pseudogapped"]))
    return in_a_bath(f"huge-{seed}-{number}", HUGE, model, random, bath)


def gap(seed: int, number: int) -> RandomProblem:
    """Returns a cold impurity in a bath with a hard gap; for an odd number, a Mott insulator."""
    random = np.random.default_rng([seed, 9, number])
    with_gap = _mott_insulator if number % 2 else _in_a_gap
    return with_gap(f"gap-{seed}-{number}", GAPS, random)


def susceptibility(seed: int, number: int) -> RandomProblem:
    """Returns a problem whose static spin and charge susceptibilities are judged too.

    In turn: an impurity in a metal, a doped metal, a Mott insulator, an impurity in a gap, an atom.
    """
    random = np.random.default_rng([seed, 10, number])
    name = f"susceptibility-{seed}-{number}"
    model = {"U": even(random, -2, 6), "temperature": spread(random, 0.1, 1)}
    kind = number % 5
    if kind == 1:
        problem = _on_bethe(name, SUSCEPTIBILITIES, model | {"filling": even(random, 0.4, 0.95)})
    elif kind in (2, 3):
        problem = (_mott_insulator if kind == 2 else _in_a_gap)(name, SUSCEPTIBILITIES, random)
    else:
        model |= {"mu": even(random, -1, 2), "field": spread(random, 0.01, 0.5) * (number % 2)}
        weakness = spread(random, 1e-7, 1e-2) if kind == 4 else 1.0
        bath = str(random.choice(["narrow", "asymmetric"]))
        problem = in_a_bath(name, SUSCEPTIBILITIES, model, random, bath, weakness)
    return replace(problem, further="susceptibilities")


def lattice_susceptibility(seed: int, number: int) -> RandomProblem:
    """Returns a lattice, too warm to order, whose responses to mu and to two fields are judged."""
    random = np.random.default_rng([seed, 20, number])
    kind = list(HOPPINGS)[number % len(HOPPINGS)]
    keys = {"kind": kind, "t": HOPPINGS[kind]}
    U = even(random, -3, 9)
    doping = even(random, 0, 1 + abs(U) / 2) * (random.random() < 0.7)
    return RandomProblem(
        name=f"lattice-susceptibility-{seed}-{number}",
        family="lattice susceptibilities",
        model={"U": U, "temperature": spread(random, 0.25, 0.8), "mu": U / 2 - doping},
        keys=keys,
        transform=band_transform(keys),
        further="lattice",
    )


def _in_a_gap(name: str, family: str, random: Generator) -> RandomProblem:
    """Returns an impurity whose first electron has about the energy of the bath's gap."""
    model = {
        "U": even(random, 0.5, 8),
        "mu": even(random, -0.3, 1),
        "temperature": spread(random, 0.02, 0.1),
    }
    if random.random() < 0.4:
        model["field"] = spread(random, 0.005, 0.1)
    return in_a_bath(name, family, model, random, "gapped")


def _mott_insulator(name: str, family: str, random: Generator) -> RandomProblem:
    """Returns a Bethe lattice above the largest U of a metal, with mu anywhere well in its gap."""
    U = even(random, 6.5, 14)
    model = {"U": U, "temperature": spread(random, 0.04, 0.3)}
    if random.random() < 0.5:
        model["mu"] = round(U / 2 + (U - 6) / 2 * even(random, -0.8, 0.8), 3)
    return _on_bethe(name, family, model)


def _on_bethe(name: str, family: str, model: dict[str, float]) -> RandomProblem:
    """Returns this model on the Bethe lattice with t = 1."""
    keys = {"kind": "bethe", "t": 1.0}
    return RandomProblem(
        name=name, family=family, model=model, keys=keys, transform=band_transform(keys)
    )
