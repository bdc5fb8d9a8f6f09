"""The right values of a problem, from ever more bath sites. Nothing here uses the solver."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from random_campaign import diagonalisation as exact
from random_campaign.cells import RandomCell, first_site
from random_campaign.dots import DotBetweenLeads, first_dot
from random_campaign.driven import RandomDrive
from random_campaign.leads import RandomDot, biased_dot
from random_campaign.mixed_baths import RandomMixture, all_orbitals
from random_campaign.problems import Array, RandomProblem
from random_campaign.several_orbitals import first_orbital

FREQUENCIES = 4  # at which G is compared
AVERAGES, GREEN = slice(0, 3), slice(3, 3 + 2 * FREQUENCIES)
FURTHER = slice(GREEN.stop, None)
FEWEST_SITES, MOST_SITES = 3, 6
SETTLED = 2e-6  # no further site is added once one has changed the values this little
HOPELESS = 0.01  # a loop that is left this far from its fixed point is not given more sites
LOOP_TOLERANCE = 3e-7
LOOP_ITERATIONS = {3: 150, 4: 100, 5: 20, 6: 5}  # by the number of sites, each ten times as costly
STEP = 0.01  # of T, for the derivatives of a whole loop
LINEAR_FILLING = 3e-4  # a filling this near is reached by a linear step in mu


@dataclass(frozen=True, eq=False)
class Truth:
    """``values`` lists n_up, n_down, <n_up n_down>, G(i w_n) of each spin, and ``further`` ones.

    ``errors`` is their change with the last bath site, plus what a loop has left. A value that is
    not known is NaN.
    """

    values: Array
    errors: Array
    mu: float
    further: str = ""  # as in ``RandomProblem``

    @property
    def bounds(self) -> Array:
        """One value's change can vanish by chance, so each gets the largest of its kind."""
        further = self.errors[FURTHER]
        are_unlike = self.further in ("flows", "dynamics")  # in their units, or their times
        of_further = further[:, None] if are_unlike else [further]
        kinds = (self.errors[AVERAGES], self.errors[GREEN], *of_further)
        return np.concatenate([np.full(len(kind), kind.max(initial=0)) for kind in kinds])


class Discretised:
    """A problem with a given number of bath sites. A loop goes on from its last Sigma."""

    def __init__(self, problem: RandomProblem) -> None:
        self._problem, self._temperature = problem, problem.model["temperature"]
        self._z = exact.matsubara_sample(self._temperature)[0]
        self._neel = problem.keys.get("order") == "neel"
        self.sites: dict[int, Array] = {}
        self._sigma: Array | None = None
        self._damping = 0.7
        self.unsettled = 0.0

    def values(self, mu: float, count: int) -> Array:
        model = self._problem.model
        levels = -mu - model.get("field", 0.0) * np.array([1, -1])
        if self._problem.is_lattice:
            thermal = self._loop(levels, count)
            green = self._lattice_green(self._z - levels[:, None] - thermal.self_energy)
        else:
            delta = self._problem.transform(self._z)
            if count not in self.sites:
                self._fit(np.array([delta, delta]), count)
            thermal = self._solve(levels, count)
            green = 1 / (self._z - levels[:, None] - delta - thermal.self_energy)
        averages = [*thermal.occupations, thermal.double_occupancy]
        return np.concatenate([averages, green[:, :FREQUENCIES].ravel(), thermal.susceptibilities])

    def _solve(self, levels: Array, count: int) -> exact.Thermal:
        U, sites = self._problem.model["U"], self.sites[count]
        responds = self._problem.further == "susceptibilities"
        return exact.diagonalise(U, levels, sites, self._temperature, self._z, responds)

    def _fit(self, deltas: Array, count: int, afresh: bool = True) -> None:
        fits = []
        for spin, delta in enumerate(deltas[: 1 if np.array_equal(*deltas) else 2]):
            starts = exact.first_sites(delta, self._temperature, count) if afresh else []
            starts += [self.sites[count][spin]] if count in self.sites else []
            fits.append(exact.fitted_sites(delta, self._temperature, starts))
        self.sites[count] = np.array([fits[0], fits[-1]])

    def _lattice_green(self, zeta: Array) -> Array:
        zeta = zeta.real + 1j * np.abs(zeta.imag)
        if not self._neel:
            return np.array([self._problem.transform(row) for row in zeta])
        roots = np.sqrt(zeta)
        return self._problem.transform(roots[0] * roots[1]) * roots[::-1] / roots

    def _loop(self, levels: Array, count: int) -> exact.Thermal:
        """Plain steps, which leave unstable solutions, and Anderson's near the end."""
        model = self._problem.model
        self._damping = max(self._damping, 0.3)
        if self._sigma is None:
            seed = 0.4 * model["U"] * self._neel * np.array([[-1], [1]])
            self._sigma = model["U"] / 2 + seed + 0 * np.array([self._z, self._z])
        sigma, images, residuals = self._sigma, [], []
        for iteration in range(LOOP_ITERATIONS[count]):
            zeta = self._z - levels[:, None] - sigma
            green = self._lattice_green(zeta)
            deltas = zeta - 1 / green - self._center
            self._fit(deltas, count, afresh=iteration in (0, 8, 20))
            thermal = self._solve(levels + self._center, count)
            change = (thermal.self_energy - sigma) * np.abs(green) ** 2
            self.unsettled = 3 * float(np.abs(change).max())
            if self.unsettled < LOOP_TOLERANCE:
                break
            if self.unsettled > 0.03:
                if residuals and change.view(float).ravel() @ residuals[-1] < 0:
                    self._damping = max(0.7 * self._damping, 0.05)  # the last step overshot
                images, residuals = [], []
            images = [*images[-4:], sigma + self._damping * (thermal.self_energy - sigma)]
            residuals = [*residuals[-4:], change.view(float).ravel()]
            steps = np.diff(residuals, axis=0).T
            mix = np.linalg.lstsq(steps, residuals[-1], rcond=1e-6)[0] if steps.size else []
            sigma = images[-1] - np.tensordot(mix, np.diff(images, axis=0), 1)
        self._sigma = sigma
        return thermal

    @property
    def _center(self) -> float:
        """The band's mean, from the 1/z^2 term of its transform."""
        far = np.array([1e4j])
        return float((far - 1 / self._problem.transform(far)).real[0])

    @property
    def symmetric_mu(self) -> float:
        return self._problem.model["U"] / 2 + (self._center if self._problem.is_lattice else 0)


def truth_of(problem: RandomProblem) -> Truth:
    """Returns the right values of any problem, with their own errors."""
    if isinstance(problem, RandomDot) and problem.limit:
        return Truth(*biased_dot(problem, FREQUENCIES), problem.model["mu"], problem.further)
    if isinstance(problem, DotBetweenLeads):
        return Truth(*first_dot(problem, FREQUENCIES), problem.model["mu"], problem.further)
    if isinstance(problem, RandomDrive):
        values, errors = problem.exact()
        values = np.append(np.full(FURTHER.start, np.nan), values)
        errors = np.append(np.zeros(FURTHER.start), errors)
        return Truth(values, errors, problem.model["mu"], problem.further)
    if isinstance(problem, RandomCell):
        return Truth(*first_site(problem, FREQUENCIES), problem.model["mu"])
    if isinstance(problem, RandomMixture):
        return Truth(*all_orbitals(problem, FREQUENCIES), problem.model["mu"], problem.further)
    if problem.model.get("orbitals", 1) > 1:
        return Truth(*first_orbital(problem, FREQUENCIES), problem.model["mu"])
    if problem.further == "lattice":
        return _with_derivatives(problem)
    model, system = problem.model, Discretised(problem)
    mu, filling, slopes = model.get("mu", system.symmetric_mu), model.get("filling"), np.zeros(1)
    if filling is not None:
        mu, slopes = _rough_mu(system, model, filling)
    found: list[Array] = []
    for count in range(FEWEST_SITES, MOST_SITES + 1):
        values, left, earlier_mu = system.values(mu, count), 0.0, mu
        for remaining in reversed(range(4 if filling else 0)):
            missing = filling - values[:2].real.sum()
            step = float(np.clip(missing / max(slopes[:2].real.sum(), 1e-9), -0.5, 0.5))
            mu += step
            if abs(missing) < LINEAR_FILLING or not remaining:
                values, left = values + step * slopes, 0.05 * np.abs(step * slopes)
                left += abs(filling - values[:2].real.sum())
                break
            values = system.values(mu, count)
        found.append(values)
        # At a fixed filling, the changes of mu and of Sigma can cancel in G by chance.
        of_mu = np.append(np.zeros(3), np.abs((mu - earlier_mu) * slopes[3:])) if filling else 0
        errors = np.maximum(np.abs(values - found[-2:][0]), of_mu) + left + system.unsettled
        if len(found) > 1 and (errors.max() < SETTLED or system.unsettled > HOPELESS):
            break
    # A susceptibility is about a population over T, and so is what a loop leaves of it.
    errors[FURTHER] += system.unsettled / model["temperature"]
    return Truth(values, errors, mu, problem.further)


def _with_derivatives(problem: RandomProblem) -> Truth:
    """Returns the truth with dn/dmu, and dm/dh in a uniform and a staggered field, of whole loops.

    Each derivative's error is its change with the last bath site, plus what its loops have left.
    """
    plain = replace(problem, further="")
    mu = problem.model["mu"]
    step = STEP * problem.model["temperature"]
    in_field = replace(plain, model=problem.model | {"field": step})
    staggered = replace(in_field, keys=problem.keys | {"order": "neel"})
    systems = [Discretised(each) for each in (plain, plain, in_field, staggered)]
    found = []
    for count in range(FEWEST_SITES, MOST_SITES):
        pairs = zip(systems, (mu - step, mu + step, mu, mu), strict=True)
        below, above, *polarised = (system.values(own, count)[:2].real for system, own in pairs)
        found.append([(above - below).sum() / 2, *(up - down for up, down in polarised)])
    before, values = np.array(found[-2:]) / step
    errors = np.abs(values - before) + max(system.unsettled for system in systems) / step
    truth = truth_of(plain)
    return Truth(np.append(truth.values, values), np.append(truth.errors, errors), mu, "lattice")


def _rough_mu(system: Discretised, model: dict[str, float], filling: float) -> tuple[float, Array]:
    """The mu of the smallest bath, and the slopes of the values there."""
    reach = abs(model["U"]) / 2 + 3 + 5 * model["temperature"]
    center = system.symmetric_mu

    @cache
    def excess(mu: float) -> float:
        return system.values(mu, FEWEST_SITES)[:2].real.sum() - filling

    while excess(center - reach) > 0 or excess(center + reach) < 0:
        reach *= 2
    mu = brentq(excess, center - reach, center + reach, xtol=1e-4)
    step = 0.02 * model["temperature"]
    below, above = (system.values(mu + side * step, FEWEST_SITES + 1) for side in (-1, 1))
    return mu, (above - below) / (2 * step)
