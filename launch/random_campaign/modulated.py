"""The static chi(q) of a one-band lattice, from a loop with a few bath sites in a modulated field.

To first order every site's level and bath follow the field's wave. So the loop's fixed point moves
by the solution of a few linear equations. Nothing here uses the solver.
"""

from itertools import combinations

import numpy as np

from random_campaign import diagonalisation as exact
from random_campaign.problems import Array, RandomProblem
from random_campaign.truth import FEWEST_SITES, STEP, Discretised

SIGNS = {"spin": -1, "charge": 1}  # of a change for spin down
AXES = {"square": 2, "cubic": 3}
POINTS_PER_AXIS = {2: 64, 3: 24}  # enough for T above a tenth of t, and a third in three dimensions
IDLE = 1e-5  # of the largest; a change of the sites that does less to Delta is left out


def chi_q(
    model: dict[str, float], lattice: dict, q: Array, sites: int
) -> dict[str, tuple[Array, Array]]:
    """Returns chi(q) of the spin and the charge, each with its change by the last of the sites.

    The ``model`` has U, mu and the temperature, and the ``lattice`` is a config's table.
    """
    band = _energies(lattice, np.zeros(AXES[lattice["kind"]]))
    system = Discretised(
        RandomProblem("", "", model, lattice, lambda z: (1 / (z[:, None] - band)).mean(axis=1))
    )
    for count in range(FEWEST_SITES, sites + 1):
        system.values(model["mu"], count)
    before, last = (_linearised(model, lattice, q, system.sites[n][0]) for n in (sites - 1, sites))
    return {name: (last[name], np.abs(last[name] - before[name])) for name in SIGNS}


def _energies(lattice: dict, q: Array) -> Array:
    """Returns e(k + q) on a grid of k."""
    axis = (np.arange(POINTS_PER_AXIS[len(q)]) + 0.25) / POINTS_PER_AXIS[len(q)]
    cosines = np.meshgrid(*(np.cos(2 * np.pi * (axis + shift)) for shift in q))
    diagonals = sum(first * second for first, second in combinations(cosines, 2))
    return (
        -2 * lattice.get("t", 1) * sum(cosines) - 4 * lattice.get("t_prime", 0) * diagonals
    ).ravel()


def _linearised(model: dict[str, float], lattice: dict, q: Array, sites: Array) -> dict[str, Array]:
    """Returns chi(q) in each channel, around the fixed point that has these bath ``sites``.

    A unit field lowers the level by 1. The sites then move so that, as nearly as they can,
    dDelta = (chi0_q / G^2 - 1) (dSigma - 1).
    """
    z, counts = exact.matsubara_sample(model["temperature"])
    own = np.append(-model["mu"], sites)
    step = STEP * model["temperature"]

    def solved(up: Array) -> Array:
        """Returns Delta, Sigma and n of each spin, after a change of spin up's level and sites."""
        both = np.array([own + up, own])
        baths = both[:, 1:].reshape(2, 2, -1)
        thermal = exact.diagonalise(model["U"], both[:, 0], baths, model["temperature"], z)
        deltas = [exact.discrete_delta(bath, z) for bath in baths]
        return np.column_stack([deltas, thermal.self_energy, thermal.occupations])

    zeta = z + model["mu"] - solved(0 * own)[0, len(z) : -1]
    slopes = np.array([solved(u) - solved(-u) for u in step * np.eye(len(own))]) / (2 * step)
    at_k = 1 / (zeta[:, None] - _energies(lattice, 0 * q[0]))
    green = at_k.mean(axis=1)
    bubbles = [(at_k / (zeta[:, None] - _energies(lattice, each))).mean(axis=1) for each in q]

    def as_real(functions: Array) -> Array:
        weighted = functions * np.sqrt(counts) * np.abs(green)
        return np.hstack([weighted.real, weighted.imag])

    combined, sizes, shapes = np.linalg.svd(as_real(slopes[1:, 0, : len(z)]), full_matrices=False)
    is_kept = sizes > IDLE * sizes[0]
    fitted = shapes[is_kept].T / sizes[is_kept] @ combined.T[is_kept]  # from dDelta to the sites
    found = {}
    for name, sign in SIGNS.items():
        sigma, filled = np.split((slopes[:, 0] + sign * slopes[:, 1])[:, len(z) :], [-1], axis=1)
        sigma[0] += 1  # the lattice feels the level as it does Sigma
        values = []
        for bubble in bubbles:
            moved = as_real((bubble / green**2 - 1) * sigma) @ fitted
            changes = np.linalg.solve(np.eye(sites.size) - moved[1:].T, moved[0])
            values.append(-2 * np.append(1, changes) @ filled[:, 0].real)
        found[name] = np.array(values)
    return found
