"""One Newton step of mu and V_dc, from an iteration's solutions to the next iteration's.

The impurities have the electrons n_imp. With their Sigma, the lattice has n(mu, w), if the levels
of its sites are lowered by w. Sigma will follow n with the screened interaction u, and V_dc with
its formula. So the step solves

    w = V_dc(n) - V_dc - u (n - n_imp),    and the filling for mu.

Without interaction it is exact. In a gap the filling says little of mu, which goes to the gap's
middle instead, and takes the whole spectrum along.
"""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.dmft.embedding import Embedding, LatticeChange
from heom_mpi.dmft.lattice_filling import Gap, LatticeFilling
from heom_mpi.dmft.potentials import Potentials
from heom_mpi.dmft.slopes import screened_interaction
from heom_mpi.heom.solve.filling import NOISE

# Of the linearised equations for w. Where the charge is about to run away, a smaller eigenvalue
# would take a huge step, and a negative one would step towards an unstable solution.
LEAST_EIGENVALUE = 0.2

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class PotentialUpdate:
    """The next ``potentials``, and the ``change`` of the lattice that gives the next bath."""

    potentials: Potentials
    change: LatticeChange = field(default_factory=LatticeChange)
    # An exact step is taken as it is. So is one in a gap, where any mu is nearly a fixed point.
    is_mixed: bool = False
    residual: float = 0.0  # the size of the step, on the accuracy's scale
    missing: float = 0.0  # electrons per site that were lacking of the filling
    compressibility: float = np.inf  # per site; an error of the electrons over it is one of mu
    mu_error: float = 0.0  # of the solved mu, beyond that


@dataclass(frozen=True, eq=False)
class _Solved:
    """A solution of the step's equations: the changes of mu and of V_dc, and w."""

    mu: float
    double_counting: Array
    levels: Array


class NewtonStep:
    """The equations for the next mu and V_dc, linearised about an iteration's solutions.

    The ``potentials`` are those that were solved, with their slopes.
    """

    def __init__(self, embedding: Embedding, potentials: Potentials) -> None:
        self._embedding = embedding
        self._setup = embedding.setup
        self._potentials = potentials
        self._filling = LatticeFilling(embedding)
        self._sites = np.array([shell.sites for shell in self._setup.shells])
        self._slopes = np.array([slope.present for slope in potentials.slopes])

    def at_fixed_mu(self) -> PotentialUpdate:
        """Returns the step of V_dc alone."""
        return self._update(self._with_mu_held, rigid=0.0)

    def at_filling(self, filling: float) -> PotentialUpdate:
        """Returns the step of mu and V_dc, which passes smoothly from a metal's to a gap's."""
        gap = self._filling.gap_at(filling)
        lattice_mu = self._filling.mu_for(filling)
        electrons, by_level = self._linearised(lattice_mu)
        raised = self._filling.electrons(LatticeChange(mu=lattice_mu + self._filling.step))
        by_mu = (raised - electrons) / self._filling.step
        by_mu[-1] = max(by_mu[-1], NOISE / self._filling.step)
        solved = self._solved(lattice_mu, electrons, by_level, by_mu, self._reach(gap))

        weight = (1 - gap.depth) ** 2  # of the metal's step
        rigid = 0.0
        if gap.depth:
            held = self._with_mu_held
            rigid = (1 - weight) * gap.middle
            solved = _Solved(
                weight * solved.mu,
                weight * solved.double_counting + (1 - weight) * held.double_counting,
                weight * solved.levels + (1 - weight) * held.levels,
            )
        distance = solved.mu + rigid
        if abs(distance) < gap.mu_error:  # mu stays, since G would follow the noise of the edges
            solved = self._with_mu_held
            rigid = 0.0
        mu_error = gap.mu_error + (abs(distance) + weight * self._filling.grid_error / by_mu[-1])

        missing = self._filling.missing / self._setup.sites
        log.info(
            "the filling lacks %.1e, and mu moves by %.2g; the impurities' dn/dmu is %.2g%s",
            missing,
            solved.mu + rigid,
            self._sites @ self._slopes / self._setup.sites,
            f", and a gap reaches from {gap.lower:.2g} to {gap.upper:.2g}" if gap.depth else "",
        )
        update = self._update(solved, rigid)
        return replace(
            update,
            is_mixed=update.is_mixed and not gap.depth,
            missing=missing,
            compressibility=self._compressibility(by_mu) / max(weight, NOISE),
            mu_error=mu_error,
        )

    def _reach(self, gap: Gap) -> float:
        """Returns the longest step. From inside a gap, the slopes would send mu far past a band."""
        return self._setup.lattice.energy_scale + max(0.0, gap.lower, -gap.upper)

    @cached_property
    def _with_mu_held(self) -> _Solved:
        """Returns the solution in which only the sites' levels move."""
        electrons, by_level = self._linearised(0.0)
        return self._solved(0.0, electrons, by_level, None, self._setup.lattice.energy_scale)

    def _linearised(self, mu: float) -> tuple[Array, Array]:
        """Returns the lattice's electrons with mu raised, and their derivatives by each w."""
        filling = self._filling
        unit = np.eye(len(self._sites))
        electrons = filling.electrons(LatticeChange(mu=mu)) if mu else filling.unchanged
        moved = [
            filling.electrons(LatticeChange(mu=mu, levels=tuple(filling.step * w))) for w in unit
        ]
        return electrons, (np.array(moved) - electrons).T / filling.step

    def _solved(
        self, mu: float, electrons: Array, by_level: Array, by_mu: Array | None, reach: float
    ) -> _Solved:
        """Returns the solution of the step's equations, linearised about a change ``mu``.

        The lattice has these ``electrons`` there, and ``by_level`` has their derivatives by each w.
        With the derivatives ``by_mu``, mu moves on to keep the filling. No w and no change of V_dc
        exceeds the ``reach``.
        """
        own = self._filling.on_impurities
        unit = np.eye(len(self._sites))
        countings = [shell.double_counting for shell in self._setup.shells]
        lacking = np.array([c.potential(n) for c, n in zip(countings, own, strict=True)])
        lacking -= self._potentials.double_counting
        dc_slopes = np.array([c.slope if c.follows_impurity else 0.0 for c in countings])
        each = zip(self._embedding.solutions, self._slopes, self._filling.bubbles, strict=True)
        feedback = dc_slopes - [screened_interaction(*of_shell) for of_shell in each]

        response = by_level[:-1]
        mu_by_level = np.zeros(len(own))
        if by_mu is not None:  # mu makes up for what w adds to the filling
            mu_by_level = -by_level[-1] / by_mu[-1]
            response = response + np.outer(by_mu[:-1], mu_by_level)
        system = unit - feedback[:, None] * response
        system += max(0.0, LEAST_EIGENVALUE - np.linalg.eigvals(system).real.min()) * unit
        gained = electrons[:-1] - own
        levels = np.linalg.solve(system, lacking + feedback * gained)
        levels /= max(1.0, np.abs(levels).max() / reach)
        double_counting = lacking + dc_slopes * (gained + response @ levels)
        return _Solved(
            float(mu + mu_by_level @ levels), np.clip(double_counting, -reach, reach), levels
        )

    def _compressibility(self, by_mu: Array) -> float:
        """Returns dn/dmu of the impurities and ligands per site, or of a stiffer lattice."""
        of_ligands = max(0.0, by_mu[-1] - self._sites @ by_mu[:-1])
        stiffer = 1 / by_mu[-1] - 1 / (self._sites @ self._filling.bubbles + of_ligands)
        inverse = 1 / (self._sites @ self._slopes + of_ligands)
        return (
            float(1 / (inverse + self._filling.correlation * max(0.0, stiffer))) / self._setup.sites
        )

    def _update(self, solved: _Solved, rigid: float) -> PotentialUpdate:
        """Returns the step, whose residual is what it does to the electrons, to G and to V_dc."""
        now = self._potentials
        scale = self._setup.lattice.energy_scale
        potentials = now.with_values(
            now.values + np.append(solved.mu + rigid, solved.double_counting)
        )
        electrons = np.abs(potentials.above(now)) * self._slopes
        lowest = self._setup.mesh.matsubara[:1]
        greens = np.array([np.abs(each.green(lowest)).max() for each in self._embedding.solutions])
        of_green = electrons / self._filling.bubbles * greens**2 * scale
        return PotentialUpdate(
            potentials=potentials,
            change=LatticeChange(mu=solved.mu, levels=tuple(solved.levels), rigid=rigid),
            is_mixed=self._filling.correlation > 0,
            residual=float(np.max([electrons, of_green, np.abs(solved.double_counting) / scale])),
        )
