"""Random cells with unlike sites and ligands, and their truth. Nothing here uses the solver."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from random_campaign import diagonalisation as exact
from random_campaign.problems import Array, RandomProblem, even, spread

FAMILY = "cells"
SHAPES = ((2, 1), (2, 2), (3, 1), (3, 2))  # functions, and how many of them are sites
K_POINTS = 64  # along each of two axes
BATH_SITES = (4, 5)
DAMPING, LOOP_TOLERANCE, MOST_ITERATIONS = 0.7, 1e-6, 60


@dataclass(frozen=True, eq=False)
class RandomCell(RandomProblem):
    """``transform`` takes zeta of each function and frequency to the diagonal of the local G."""

    hoppings: dict[tuple[int, int], Array] = field(default_factory=dict)

    def config(self, folder: Path) -> dict[str, Any]:
        size, path = len(self.hoppings[0, 0]), folder / f"{self.name}_hr.dat"
        lines = [self.name, size, len(self.hoppings), "1 " * len(self.hoppings)]
        for (x, y), matrix in self.hoppings.items():
            lines += [
                f"{x} {y} 0 {m + 1} {n + 1} {matrix[m, n]} 0" for n, m in np.ndindex(size, size)
            ]
        path.write_text("\n".join(map(str, lines)))
        return {"model": self.model, "lattice": self.keys | {"file": str(path)}}


def cell(seed: int, number: int) -> RandomCell:
    """One orbital on each site, and real hoppings within a plane."""
    random, (size, sites) = np.random.default_rng([seed, 5, number]), SHAPES[number % len(SHAPES)]
    inside, along_x, along_y = random.uniform(-0.5, 0.5, (3, size, size)).round(3)
    hoppings = {(0, 0): inside + inside.T, (1, 0): along_x, (0, 1): along_y}
    hoppings |= {(-1, 0): along_x.T, (0, -1): along_y.T}
    U = [even(random, 0.5, 7) for _ in range(sites)]
    model = {"U": U, "temperature": spread(random, 0.1, 1), "mu": even(random, -1, 1)}
    model["double_counting"] = [round(each * even(random, 0, 0.8), 3) for each in U]

    def transform(zeta: Array) -> Array:
        k = 2 * np.pi * (np.indices((K_POINTS, K_POINTS)).reshape(2, -1).T + 0.5) / K_POINTS
        bands = np.tensordot(
            np.exp(1j * k @ np.array(list(hoppings)).T), list(hoppings.values()), 1
        )
        return np.array(
            [np.linalg.inv(np.diag(own) - bands).mean(0).diagonal() for own in zeta.T]
        ).T

    return RandomCell(
        name=f"cell-{seed}-{number}",
        family=FAMILY,
        model=model,
        keys={"kind": "wannier90", "sites": [[site + 1] for site in range(sites)]},
        transform=transform,
        hoppings=hoppings,
    )


def first_site(problem: RandomCell, frequencies: int) -> tuple[Array, Array]:
    """Its values and errors as in ``Truth``, from a DMFT loop on each number of bath sites."""
    model, bare = problem.model, problem.hoppings[0, 0].diagonal()
    temperature, mu, counted = model["temperature"], model["mu"], model["double_counting"]
    z = exact.matsubara_sample(temperature)[0]
    sigma, found = np.zeros((len(bare), len(z)), dtype=complex), []  # less the double counting
    for count in BATH_SITES:
        baths: dict[int, Array] = {}
        for _ in range(MOST_ITERATIONS):
            green, solved, unsettled = problem.transform(z + mu - sigma), [], 0.0
            for site, U in enumerate(model["U"]):
                delta = z + mu - bare[site] - sigma[site] - 1 / green[site]
                starts = (
                    [baths[site]] if site in baths else exact.first_sites(delta, temperature, count)
                )
                baths[site] = exact.fitted_sites(delta, temperature, starts)
                levels = np.full(2, bare[site] - mu - counted[site])
                solved.append(
                    exact.diagonalise(U, levels, np.array([baths[site]] * 2), temperature, z)
                )
                change = solved[-1].self_energy[0] - counted[site] - sigma[site]
                sigma[site] += DAMPING * change
                unsettled = max(unsettled, 3 * np.abs(change * green[site] ** 2).max())
            if unsettled < LOOP_TOLERANCE:
                break
        averages = [*solved[0].occupations, solved[0].double_occupancy]
        found.append(np.concatenate([averages, *[green[0, :frequencies]] * 2]))
    return found[-1], np.abs(found[-1] - found[-2]) + unsettled
