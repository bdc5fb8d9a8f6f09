"""Dots between many leads or very wide ones, and their truth. Nothing here uses the solver.

In equilibrium the leads add up to one bath, which exact diagonalisation judges. Under a bias there
are two exact limits: Landauer's formulas if no two electrons meet, and rate equations if the leads
couple weakly.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from random_campaign.landauer import GAUSS_ORDERS, Lead, Leads, levels_of, one_spin
from random_campaign.problems import Array, RandomProblem, even, hybridization, spread
from random_campaign.rates import RateEquations, neglected

MANY, WIDE = "many leads", "wide leads"
MOST_LEADS = 12


@dataclass(frozen=True, eq=False)
class RandomDot(RandomProblem):
    """``transform`` is the sum of the leads' Delta(z). ``limit`` names the exact one that holds."""

    leads: tuple[Lead, ...] = ()
    limit: str | None = None

    def config(self, folder: Path) -> dict[str, Any]:
        """Returns the tables of the config, with one [[bath]] for each lead."""
        return {"model": self.model, "bath": list(self.leads)}


def dot(
    name: str, family: str, model: dict[str, float], leads: list[Lead], limit: str | None
) -> RandomDot:
    """Returns the problem of one orbital between these leads."""
    return RandomDot(
        name=name,
        family=family,
        model=model,
        keys={},
        transform=lambda z: np.sum([hybridization(lead)(z) for lead in leads], axis=0),
        further="currents" if limit else "",
        leads=tuple(leads),
        limit=limit,
    )


def many_leads(seed: int, number: int) -> RandomDot:
    """Returns a dot with 3 to 12 leads, of one shape if ``number`` is even and unequal if not."""
    random = np.random.default_rng([seed, 7, number])
    count = MOST_LEADS if number < 2 else int(random.integers(3, MOST_LEADS + 1))
    case = ("equilibrium", "free", "polarised", "weak", "equilibrium")[number % 5]
    model = _model(random, case)
    total = _total_gamma(random, case, model)
    leads = [{"gamma": total / count, "width": spread(random, 1, 5)}] * count
    if number % 2:
        leads = [
            {"gamma": total * share, "width": spread(random, 1, 5), "center": even(random, -1, 1)}
            for share in random.dirichlet(np.ones(count)).tolist()
        ]
    return _biased(f"leads-{seed}-{number}", MANY, model, leads, case, random)


def wide_leads(seed: int, number: int) -> RandomDot:
    """Returns a dot between two leads that are 100 to a million times as wide as its energies."""
    random = np.random.default_rng([seed, 8, number])
    case = ("free", "weak", "equilibrium")[number % 3]
    model = _model(random, case)
    total = _total_gamma(random, case, model)
    kind = str(random.choice(["lorentzian", "semicircle", "flat"]))
    width = spread(random, 1e2, 1e6)
    share = even(random, 0.1, 0.9)
    leads = [{"kind": kind, "gamma": total * part, "width": width} for part in (share, 1 - share)]
    return _biased(f"wide-{seed}-{number}", WIDE, model, leads, case, random)


def _model(random: Generator, case: str) -> dict[str, float]:
    """Returns a [model] table. In the "polarised" case a huge field keeps spin down away."""
    model = {
        "U": 0.0 if case == "free" else even(random, 0.5, 6),
        "mu": even(random, -1, 1.5),
        "temperature": spread(random, 0.3, 1),
    }
    if case == "polarised":
        model["field"] = spread(random, 1e3, 1e5)
        model["mu"] -= model["field"]
    return model


def _total_gamma(random: Generator, case: str, model: dict[str, float]) -> float:
    """Returns the sum of the leads' heights."""
    if case == "weak":
        return model["temperature"] * spread(random, 1e-6, 3e-5)
    return spread(random, 0.05, 0.4)


def _biased(
    name: str, family: str, model: dict[str, float], leads: list[Lead], case: str, random: Generator
) -> RandomDot:
    """Returns the dot with a bias: of two values of mu, or with its own mu for each lead."""
    if case == "equilibrium":
        return dot(name, family, model, leads, None)
    bias = even(random, 0.1, 1)
    potentials = bias * (-1.0) ** np.arange(len(leads))
    if random.random() < 0.5:
        potentials = random.uniform(-bias, bias, len(leads)).round(3)
    leads = [lead | {"mu": float(mu)} for lead, mu in zip(leads, potentials, strict=True)]
    return dot(name, family, model, leads, "rates" if case == "weak" else "landauer")


def biased_dot(problem: RandomDot, frequencies: int) -> tuple[Array, Array]:
    """Returns the values and errors of ``Truth``, which end with the current from each lead."""
    fermi_level = np.mean([lead["mu"] for lead in problem.leads])
    z = fermi_level + 1j * np.pi * problem.model["temperature"] * (2 * np.arange(frequencies) + 1)
    return _by_rates(problem, z) if problem.limit == "rates" else _by_landauer(problem, z)


def _by_landauer(problem: RandomDot, z: Array) -> tuple[Array, Array]:
    """Returns values and errors that are exact at U = 0, and also where spin down is absent."""
    model = problem.model
    leads = Leads.of(model, list(problem.leads))
    found = []
    for order in GAUSS_ORDERS:
        levels = np.array([levels_of(model, spin) for spin in (1, -1)])
        first = one_spin(leads, levels[0], order)
        (up,) = first["occupations"]
        levels[1] += model["U"] * up
        second = one_spin(leads, levels[1], order)
        (down,) = second["occupations"]
        green = np.ravel([leads.green(each, z) for each in levels])
        found.append(np.r_[up, down, up * down, green, first["current"] + second["current"]])
    # The few electrons of spin down shift the other level by up to U n_down.
    shift = down * abs(model["U"]) / model["temperature"] * max(1, 1 / model["temperature"])
    return found[-1], np.abs(found[-1] - found[0]) + shift


def _by_rates(problem: RandomDot, z: Array) -> tuple[Array, Array]:
    """Returns values and errors from sequential tunnelling."""
    model, leads = problem.model, list(problem.leads)
    equations = RateEquations(model, leads)
    gamma = sum(lead["gamma"] for lead in leads)
    sizes = np.repeat([1, 1 / model["temperature"], 2 * gamma], [3, 2 * len(z), len(leads)])
    values = np.append(equations.first_orbital(z), equations.flows()["current"])
    return values, neglected(model, leads) * sizes
