"""Single and double dots with their conductance, thermopower, noise and heat currents.

Nothing here uses the solver. Each of the ``CASES`` has its own judge:

    free          Landauer and Büttiker, under a bias and a difference of temperature
    weak          rate equations, likewise
    equilibrium   Meir and Wingreen's formula, with G from exact diagonalisation
    warm          QuTiP's hierarchy, under a bias
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from random_campaign import diagonalisation, landauer, qutip_dot, rates
from random_campaign.landauer import Lead, Leads
from random_campaign.problems import Array, RandomProblem, even, spread

FAMILY = "dots"
CASES = (("free", 1), ("weak", 1), ("equilibrium", 1), ("free", 2), ("warm", 1), ("weak", 2))
QUANTITIES = ("heat_current", "conductance", "thermopower", "noise")
# The ``further`` values of two leads, with their numbers of entries.
FLOWS = {"current": 2, "heat_current": 2, "conductance": 1, "thermopower": 1, "noise": 1}
STEP = 1e-4  # of the temperature, for central differences
SITES = (4, 5)  # of the diagonalised bath; their difference is its error

Model = dict[str, Any]
Flows = dict[str, Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class DotBetweenLeads(RandomProblem):
    """A dot of one ``case`` between two ``leads``, which is asked for some ``quantities``."""

    case: str
    leads: list[Lead]
    quantities: list[str]

    def config(self, folder: Path) -> dict[str, Any]:
        """Returns the tables of the config."""
        response = {"response": {"quantities": self.quantities}} if self.quantities else {}
        return {"model": self.model, "bath": self.leads} | response


def dot(seed: int, number: int) -> DotBetweenLeads:
    """Returns a dot of the next case. A double one is in series or in parallel."""
    random = np.random.default_rng([seed, 12, number])
    case, orbitals = CASES[number % len(CASES)]
    coldest, hottest = {"free": (0.05, 1), "warm": (0.8, 1.5)}.get(case, (0.25, 1))
    temperature = spread(random, coldest, hottest) if orbitals == 1 else spread(random, 0.3, 1)
    U = 0.0 if case == "free" else even(random, 0.5, 3 if case == "warm" else 6)
    model: Model = {"U": U, "mu": even(random, -0.5, 0.5 + U), "temperature": temperature}
    gamma = {
        # A double dot with narrower lines has more of them than the real grid can resolve.
        "weak": temperature * spread(random, 1e-6, 1e-5) * (1 if orbitals == 1 else 50),
        "warm": spread(random, 0.1, 0.3),
    }.get(case, spread(random, 0.1, 1))
    share = even(random, 0.15, 0.85)
    width = spread(random, *((1, 2) if case == "warm" else (2, 10)))
    leads: list[Lead] = [{"gamma": gamma * part, "width": width} for part in (share, 1 - share)]
    if random.random() < 0.3:
        model["field"] = even(random, 0.05, 0.5)
    if case != "equilibrium":
        model["bias"] = float(random.choice([-1, 1]) * spread(random, 0.01, 3))
        if random.random() < 0.5:
            leads[1]["temperature"] = temperature * spread(random, 1.01, 2)
    if case in ("free", "weak"):
        for lead in leads:
            kind = random.choice(["lorentzian", "lorentzian", "semicircle", "flat"])
            # The rate equations fail where a line meets the edge of a band.
            wider = 1.0 if case == "free" or kind == "lorentzian" else 8.0
            lead |= {"kind": str(kind), "width": wider * width, "center": even(random, -1, 1)}
    if orbitals == 2:
        model |= {"orbitals": 2, "hopping": even(random, 0.2, 1), "U_between": U * random.random()}
        model["crystal_field"] = [0.0, even(random, -1, 1)]
        if random.random() < 0.7:
            leads = [lead | {"orbitals": [1 + side]} for side, lead in enumerate(leads)]
    known = ["conductance"] if case == "warm" else QUANTITIES
    return DotBetweenLeads(
        name=f"dot-{seed}-{number}",
        family=FAMILY,
        model=model,
        keys={},
        transform=lambda z: Leads.of(model, leads).deltas(z).sum(axis=0)[:, 0, 0],
        further="flows",
        case=case,
        leads=leads,
        quantities=[name for name in known if random.random() < 0.75],
    )


def listed(flows: Flows) -> Array:
    """Returns the ``FLOWS`` in one array, with NaN for those that are not there."""
    return np.hstack([flows.get(name, [np.nan] * count) for name, count in FLOWS.items()])


def first_dot(problem: DotBetweenLeads, frequencies: int) -> tuple[Array, Array]:
    """Returns the values and errors of ``Truth``, which end with the ``FLOWS``. NaN is unknown."""
    leads = Leads.of(problem.model, problem.leads)
    odd = 2 * np.arange(frequencies) + 1
    z = leads.potentials.mean() + 1j * np.pi * leads.temperatures.min() * odd
    if problem.case == "weak":
        return _by_rates(problem, z)
    if problem.case == "warm":
        values, errors = qutip_dot.converged(problem.model, problem.leads)
        return _placed(values, z), np.nan_to_num(_placed(errors, z))
    if problem.case == "free":
        rough, fine = (_by_landauer(problem, z, order) for order in landauer.GAUSS_ORDERS)
    else:
        rough, fine = (_by_meir_wingreen(problem, z, count) for count in SITES)
    return fine, np.abs(fine - rough)


def _placed(found: Array, z: Array) -> Array:
    """Returns QuTiP's numbers in the order of ``Truth``."""
    flows = listed({"current": found[3:5], "conductance": found[5]})
    return np.r_[found[:3], np.full(2 * len(z), np.nan), flows]


def _with_slopes(problem: DotBetweenLeads, flows_of: Callable[[Model, list[Lead]], Flows]) -> Flows:
    """Returns the flows with 2 pi dI/dV, and with the thermopower -(dI/dT) / (dI/dV)."""
    model = problem.model
    step = STEP * model["temperature"]
    temperatures = Leads.of(model, problem.leads).temperatures

    def current(bias: float, heating: float) -> float:
        heated = zip(problem.leads, temperatures + np.array([1, -1]) * heating / 2, strict=True)
        leads = [lead | {"temperature": own} for lead, own in heated]
        return flows_of(model | {"bias": model["bias"] + bias}, leads)["current"][0]

    by_bias = (current(step, 0) - current(-step, 0)) / (2 * step)
    by_heating = (current(0, step) - current(0, -step)) / (2 * step)
    slopes = {"conductance": 2 * np.pi * by_bias, "thermopower": -by_heating / by_bias}
    return flows_of(model, problem.leads) | slopes


def _by_landauer(problem: DotBetweenLeads, z: Array, order: int) -> Array:
    """Returns the values without interaction, by Gauss panels of this order."""
    model = problem.model
    flows = _with_slopes(problem, lambda *tables: landauer.both_spins(*tables, order))
    up, down = flows["occupations"][:, 0]
    leads = Leads.of(model, problem.leads)
    green = [leads.green(landauer.levels_of(model, spin), z)[:, 0, 0] for spin in (1, -1)]
    return np.r_[up, down, up * down, np.ravel(green), listed(flows)]


def _by_rates(problem: DotBetweenLeads, z: Array) -> tuple[Array, Array]:
    """Returns the values and errors of sequential tunnelling."""
    model = problem.model
    flows = _with_slopes(problem, lambda *tables: rates.RateEquations(*tables).flows())
    own = rates.RateEquations(model, problem.leads).first_orbital(z)
    temperature = model["temperature"]
    rate = 2 * sum(lead["gamma"] for lead in problem.leads)
    slope = 2 * np.pi * rate / temperature
    sizes = {
        "current": [rate] * 2,
        "heat_current": [rate * (np.pi * temperature + abs(model["bias"]) + model["U"])] * 2,
        "conductance": slope,
        "thermopower": (1 + abs(flows["thermopower"])) * slope / abs(flows["conductance"]),
        "noise": max(2 * rate, flows["noise"]),
    }
    errors = np.r_[[1] * 3, [1 / temperature] * 2 * len(z), listed(sizes)]
    return np.r_[own, listed(flows)], rates.neglected(model, problem.leads) * errors


def _by_meir_wingreen(problem: DotBetweenLeads, z: Array, count: int) -> Array:
    """Returns the values in equilibrium, for proportional leads and so many bath sites.

    With L_n = sum_s int dw (-f') w^n 4 Gamma_L Gamma_R / Gamma (-Im G_s), the conductance is L_0,
    the thermopower -L_1 / (T L_0), and the noise 4 T L_0 / 2 pi. The integrals run along
    w + i pi T / 2, which is below the poles of f and of Gamma.
    """
    model = problem.model
    temperature = model["temperature"]
    step = np.pi * temperature / 8
    line = step * (np.arange(-80, 81) + 4j)
    delta = problem.transform(diagonalisation.matsubara_sample(temperature)[0])
    starts = diagonalisation.first_sites(delta, temperature, count)
    sites = diagonalisation.fitted_sites(delta, temperature, starts)
    levels = -model["mu"] - model.get("field", 0.0) * np.array([1, -1])
    points = np.append(z, line)
    baths = np.array([sites, sites])
    thermal = diagonalisation.diagonalise(model["U"], levels, baths, temperature, points)
    green = 1 / (points - levels[:, None] - problem.transform(points) - thermal.self_energy)
    left, right = (lead["gamma"] / (1 + (line / lead["width"]) ** 2) for lead in problem.leads)
    window = (
        step * left * right / (left + right) / temperature / np.cosh(line / temperature / 2) ** 2
    )
    passing, carried = (-(green[:, len(z) :] @ (window * line**n)).sum().imag for n in (0, 1))
    flows = {
        "current": np.zeros(2),
        "heat_current": np.zeros(2),
        "conductance": passing,
        "thermopower": -carried / (temperature * passing),
        "noise": 2 * temperature * passing / np.pi,
    }
    averages = [*thermal.occupations, thermal.double_occupancy]
    return np.r_[averages, green[:, : len(z)].ravel(), listed(flows)]
