"""The search for the chemical potential that gives a filling."""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

from heom_mpi._types import Array
from heom_mpi.bath.pade import fermi
from heom_mpi.dmft.lattice_map import LatticeMap
from heom_mpi.dmft.setup import LatticeProblem
from heom_mpi.errors import InputError
from heom_mpi.impurity.ladder import OCCUPATIONS, first_rung
from heom_mpi.impurity.outcome import Observer, Outcome
from heom_mpi.impurity.problem import Problem
from heom_mpi.impurity.single import solve_to_accuracy
from heom_mpi.impurity.solver import ImpuritySolver
from heom_mpi.model.local import LocalModel

EDGE_WEIGHT = 0.01  # a band edge is where this many states lie between it and the Fermi level


def hartree_shift(
    model: LocalModel, lattice: LatticeMap, filling: float, temperature: float
) -> float:
    """A first guess: the change of mu that gives the filling in a rigid, Hartree-shifted band."""
    full = model.moments(np.diag(np.arange(4**model.orbitals) == 4**model.orbitals - 1) * 1.0)[0]
    levels = (model.levels + (full - model.levels) * filling / model.flavours).diagonal().real
    width = lattice.half_width + 20 * temperature
    omega = np.linspace(levels.min() - width, levels.max() + width, 801)
    z = omega + 1j * (omega[1] - omega[0])
    states = -LatticeMap(lattice.bands).green(z[:, None] - levels).imag.sum(axis=1)
    fillings = fermi(omega - omega[:, None], temperature) @ states * model.flavours / states.sum()
    return float(np.interp(filling, fillings, omega))


def mu_residual(setup: LatticeProblem, missing: float, spectrum: Array, accuracy: float) -> float:
    """How far mu should move: ``missing`` electrons times a typical 1 / compressibility.

    Inside a gap the filling no longer depends on mu. There mu is pulled to the gap's middle, as
    strongly as thermal carriers are too few to show in the filling.
    """
    omega, temperature, model = setup.contour.real, setup.temperature, setup.model
    stiffness = (3 * setup.lattice.energy + 2 * temperature + model.repulsion) / model.orbitals
    below = cumulative_trapezoid(np.maximum(spectrum, 0), omega, initial=0)
    at_zero = np.interp(0.0, omega, below)
    lower, upper = np.interp([at_zero - EDGE_WEIGHT, at_zero + EDGE_WEIGHT], below, omega)
    carriers = 0.1 * np.exp(-(upper - lower) / (2 * temperature))
    is_gap = upper - lower > 0.05 * stiffness
    pull = is_gap * np.exp(-carriers / accuracy - (missing / (10 * EDGE_WEIGHT)) ** 2)
    return float(missing * stiffness + pull * (lower + upper) / 2)


def solve_at_filling(
    solver: ImpuritySolver, problem: Problem, mu: float, filling: float, observe: Observer
) -> Outcome:
    """One impurity at a given filling: cheap steady states find mu, full solves correct it."""

    accuracy, unit = solver.settings.accuracy, problem.reach

    def moved(shift: float) -> Problem:
        return replace(problem, model=problem.model.with_mu_raised(shift))

    environment = solver.environment(moved(unit * np.pi / 10))  # one without particle-hole symmetry
    rung = first_rung(problem, environment, solver.settings)

    def cheap(shift: float) -> float:
        density = solver.steady_density(moved(shift), environment, rung)
        return float(np.trace(problem.model.one_body_density(density)).real)

    offset, shift = 0.0, 0.0
    for attempt in range(5):
        wanted, reach = filling - offset, unit / 4
        symmetric = attempt == 0 and abs(cheap(0.0) - wanted) < 1e-7
        while not symmetric and (cheap(-reach) > wanted or cheap(reach) < wanted):
            reach *= 4
            if reach > 1e3 * (unit + problem.temperature):
                raise unreachable(filling)
        if not symmetric:
            shift = brentq(lambda x, n=wanted: cheap(x) - n, -reach, reach, xtol=1e-6 * unit)
        outcome = solve_to_accuracy(solver, moved(shift), mu + shift, observe, f"{attempt} ")
        missing = filling - outcome.solution.occupations.sum()
        if abs(missing) <= accuracy / 4:
            errors = outcome.errors | {
                key: outcome.errors[key] + abs(missing) for key in OCCUPATIONS
            }
            return replace(outcome, errors=errors)
        offset -= missing
    return replace(outcome, misses=(*outcome.misses, f"the filling is off by {missing:.1e}"))


def unreachable(filling: float) -> InputError:
    return InputError(f"model.filling = {filling:g} is not reached at any chemical potential")
