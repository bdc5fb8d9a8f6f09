"""Orbitals in a bath that mixes them, and their diagonalisation. Nothing here uses the solver.

The bath has as many bands as there are orbitals, and band k couples to them by the vector v_k:

    Gamma(w) = sum_k v_k v_k† shape_k(w).

The vectors are not orthogonal, so no basis makes Gamma diagonal. Two bath sites for each band would
be too many at once. So each band gets one, and what a second changes is found for one band at a
time, and added up.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import permutations, product

import numpy as np

from random_campaign import diagonalisation as exact
from random_campaign.problems import Array, RandomProblem, even, hybridization, spread
from random_campaign.several_orbitals import RESPONSE

MIXED_BATHS = "mixed baths"
ACCURACY = 1e-2
MIXINGS = (0.3, 0.01, 0.1, 0.03)  # the size of the other elements of v_k, over its own
OMEGA = np.linspace(-2, 2, 201)


@dataclass(frozen=True, eq=False)
class RandomMixture(RandomProblem):
    """``vectors`` has the v_k as its columns, and ``shapes`` has each band's shape on ``OMEGA``."""

    vectors: Array = field(default_factory=lambda: np.zeros((0, 0)))
    shapes: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def gamma(self) -> Array:
        """Gamma on ``OMEGA``, indexed (frequency, orbital, orbital)."""
        return _matrices(self.vectors, self.shapes)


def _matrices(vectors: Array, functions: Array) -> Array:
    """Returns sum_k v_k v_k† f_k, indexed (point, orbital, orbital)."""
    return np.einsum("mk,kx,nk->xmn", vectors, functions, vectors.conj())


def _of_bands(shapes: Array, z: Array) -> Array:
    """Returns each band's int dw/pi shape(w) / (z - w)."""
    return np.array([hybridization({}, np.column_stack([OMEGA, shape]))(z) for shape in shapes])


def mixture(
    name: str, model: dict, vectors: Array, centers: list[float], widths: list[float]
) -> RandomMixture:
    """Returns the model in bands of these half widths, whose hoppings are the ``vectors``."""
    x = (OMEGA - np.array(centers)[:, None]) / np.array(widths)[:, None]
    shapes = np.maximum(1 - x**2, 0) ** 2 * 15 * np.pi / 16 / np.array(widths)[:, None]
    return RandomMixture(
        name=name,
        family=MIXED_BATHS,
        model=model,
        keys={},
        transform=lambda z: _matrices(vectors, _of_bands(shapes, z)),
        further="orbitals",
        vectors=vectors,
        shapes=shapes,
    )


def mixed_bath(seed: int, number: int) -> RandomMixture:
    """Three orbitals. Eight in a row have each mixing both real and complex."""
    random = np.random.default_rng([seed, 11, number])
    U, temperature = even(random, 1, 4), spread(random, 0.2, 0.4)
    J = round(U * even(random, 0.05, 0.2), 3)
    half_filling = U / 2 + 2 * U - 5 * J
    model = {"orbitals": 3, "U": U, "J": J, "temperature": temperature}
    model["interaction"] = ("kanamori", "density")[number // 2 % 2]
    model["mu"] = even(random, 0, half_filling)
    model["crystal_field"] = [0.0, even(random, -0.2, 0.2), even(random, -0.2, 0.2)]
    others = random.uniform(-1, 1, (3, 3))
    if (number + number // 4) % 2:
        others = others * np.exp(2j * np.pi * random.random((3, 3)))
    np.fill_diagonal(others, 0)
    vectors = (np.eye(3) + MIXINGS[number % 4] * others) * random.uniform(0.3, 0.45, 3)
    centers = [even(random, -0.5, 0.5) for _ in range(3)]
    widths = [temperature * even(random, 2.5, 3.5) for _ in range(3)]
    return mixture(f"mixed-{seed}-{number}", model, vectors, centers, widths)


def _one_spin(model: dict, one_body: Array, electrons: int) -> tuple[Array, Array]:
    """The Hamiltonian of one spin's electrons, and their a†_m a_n of the orbitals."""
    c = exact.annihilators(len(one_body), electrons)
    local = c[: model["orbitals"]]
    hops = np.einsum("mab,nac->mnbc", local, local)
    hamiltonian = np.einsum("jab,jk,kac->bc", c, one_body, c, optimize=True)
    for m, n in permutations(range(len(local)), 2):
        hamiltonian += (model["U"] - 3 * model["J"]) / 2 * hops[m, m] @ hops[n, n]
    return hamiltonian, hops


def _both_spins(model: dict, up: tuple[Array, Array], down: tuple[Array, Array]) -> Array:
    """The Hamiltonian of one sector, from what ``_one_spin`` gives for each spin."""
    (first, a), (second, b) = up, down
    U, J, orbitals = model["U"], model["J"], model["orbitals"]
    matrix = np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)
    n_up, n_down = (np.einsum("mmaa->ma", hops) for hops in (a, b))
    matrix += np.diag((n_up.T @ (U - 2 * J + 2 * J * np.eye(orbitals)) @ n_down).ravel())
    if model["interaction"] == "kanamori":
        for m, n in permutations(range(orbitals), 2):
            matrix += J * np.kron(a[m, n], b[m, n] + b[n, m])
    return matrix


def diagonalised(model: dict, energies: Array, hoppings: Array, z: Array) -> tuple[Array, Array]:
    """Returns each orbital's (n_up, n_down, <n_up n_down>), and Sigma(z) as matrices.

    The bath sites have these ``energies``, and the ``hoppings`` are indexed (orbital, site).
    """
    orbitals = model["orbitals"]
    levels = np.diag(np.array(model["crystal_field"]) - model["mu"])
    one_body = np.block([[levels, hoppings], [hoppings.conj().T, np.diag(energies)]])
    size = len(one_body)
    spins = [_one_spin(model, one_body, electrons) for electrons in range(size + 1)]
    sectors: dict[tuple[int, int], tuple[Array, Array]] = {}
    for up, down in product(range(size + 1), repeat=2):
        if down < up:
            values, states = sectors[down, up]
            sectors[up, down] = values, states.swapaxes(0, 1)
        else:
            values, states = np.linalg.eigh(_both_spins(model, spins[up], spins[down]))
            sectors[up, down] = values, states.reshape(len(spins[up][0]), -1, len(values))
    ground = min(values[0] for values, _ in sectors.values())
    chances = {key: np.exp((ground - e) / model["temperature"]) for key, (e, _) in sectors.items()}
    averages, green = np.zeros((orbitals, 3)), np.zeros((len(z), orbitals, orbitals), complex)
    for (up, down), (values, states) in sectors.items():
        table = np.abs(states) ** 2 @ chances[up, down]
        n_up, n_down = (np.einsum("mmaa->ma", spins[n][1]) for n in (up, down))
        double = ((n_up @ table) * n_down).sum(axis=1)
        averages += np.column_stack([n_up @ table.sum(axis=1), n_down @ table.sum(axis=0), double])
        if not up:
            continue
        lower, kept = sectors[up - 1, down]
        weights = chances[up - 1, down][:, None] + chances[up, down]
        if weights.max() > exact.NEGLIGIBLE_WEIGHT:
            moved = np.tensordot(exact.annihilators(size, up)[:orbitals], states, 1)
            elements = kept.reshape(len(lower), -1).conj().T @ moved.reshape(
                orbitals, len(lower), -1
            )
            elements = elements.reshape(orbitals, -1)
            for at, x in zip(green, z, strict=True):
                at += (
                    elements * (weights / (x - values + lower[:, None])).ravel() @ elements.conj().T
                )
    total = sum(chance.sum() for chance in chances.values())
    delta = _matrices(hoppings, 1 / (z - energies[:, None]))
    free = z[:, None, None] * np.eye(orbitals) - levels - delta
    return averages / total, free - np.linalg.inv(green / total)


def all_orbitals(problem: RandomMixture, frequencies: int) -> tuple[Array, Array]:
    """The values and errors as in ``Truth``. The further values are all elements of G, spin up."""
    model, temperature = problem.model, problem.model["temperature"]
    z = exact.matsubara_sample(temperature)[0]
    bands = _of_bands(problem.shapes, z)
    fit = partial(exact.fitted_sites, temperature=temperature)
    one, two = (
        [fit(band, starts=exact.first_sites(band, temperature, count)) for band in bands]
        for count in (1, 2)
    )

    def solved(sites: list[Array]) -> tuple[Array, Array]:
        hoppings = [np.outer(v, own[1]) for v, own in zip(problem.vectors.T, sites, strict=True)]
        return diagonalised(model, np.hstack(sites)[0], np.hstack(hoppings), z[:frequencies])

    plain = solved(one)
    refined = [solved([*one[:k], two[k], *one[k + 1 :]]) for k in range(len(bands))]
    averages, sigma = (
        first + sum(other - first for other in others)
        for first, *others in zip(plain, *refined, strict=True)
    )
    levels = np.diag(np.array(model["crystal_field"]) - model["mu"])
    free = z[:, None, None] * np.eye(len(levels)) - levels - problem.transform(z)
    green = np.linalg.inv(free[:frequencies] - sigma)

    rough, fine = (
        np.abs(
            _matrices(problem.vectors, bands - [exact.discrete_delta(s, z) for s in sites])
        ).max()
        for sites in (one, two)
    )
    size = np.abs(green).max()
    # What two sites leave, and the product of the changes of two bands.
    missed = fine + size * rough**2
    values = np.concatenate([averages[0], np.tile(green[:, 0, 0], 2), green.ravel()])
    return values, RESPONSE * missed * np.repeat([size / 4, size**2], [3, len(values) - 3])
