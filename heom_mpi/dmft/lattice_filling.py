"""The lattice's electrons with the present Sigma, and whether its Fermi level belongs in a gap."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heom_mpi._types import Array
from heom_mpi.dmft.embedding import Embedding, LatticeChange
from heom_mpi.dmft.lattice_problem import at
from heom_mpi.heom.solve.filling import RESOLVED, Root, rising_root
from heom_mpi.physics.bath.pade import PadeFermi

# A band edge is where the filling has changed by so many electrons per site. Fewer would drown in
# the false weight that a rough solve leaves in a gap.
EDGE_ELECTRONS = 0.02
EDGE_TOLERANCE = 0.01  # of those electrons
# Of the distance between the edges: how well the filling must fix mu, or else the edges do.
GAP_RESOLUTION = 0.05


@dataclass(frozen=True, kw_only=True)
class Gap:
    """The changes of mu at which the filling is too low and too high by ``EDGE_ELECTRONS``.

    Thermal carriers add n = a exp(mu / T) - b exp(-mu / T), which is odd about its root. So the
    true mu lies in the ``middle``, however few they are. The ``depth`` is 0 where the filling fixes
    mu, as in any metal, and 1 where it says nothing.
    """

    lower: float
    upper: float
    depth: float

    @property
    def middle(self) -> float:
        """Returns the change of mu that puts it halfway between the edges."""
        return (self.lower + self.upper) / 2

    @property
    def mu_error(self) -> float:
        """Returns the error of a mu that the edges fix, which vanishes in a metal."""
        return self.depth * GAP_RESOLUTION * (self.upper - self.lower)


class LatticeFilling:
    """Counts electrons by a sum over Matsubara frequencies, with the impurities' present Sigma."""

    def __init__(self, embedding: Embedding) -> None:
        self._embedding = embedding
        self._setup = embedding.setup
        self._sites = np.array([shell.sites for shell in self._setup.shells])
        self._reach = max(each.problem.reach for each in embedding.solutions)
        self._fermi = PadeFermi.covering(self._reach, self._setup.temperature, 0.0)
        self._z = self._fermi.poles.conj()
        self._zeta = embedding.zeta(self._z)
        self._greens = [each.green(self._z) for each in embedding.solutions]

    @property
    def step(self) -> float:
        """Returns a change of mu over which any filling is nearly linear."""
        return min(self._setup.temperature / 2, self._setup.lattice.energy_scale / 50)

    @cached_property
    def correlation(self) -> float:
        """Returns U |G| up to 1, the share of a solve's errors that reaches Sigma."""
        pairs = zip(self._setup.shells, self._greens, strict=True)
        return min(1.0, max(s.model.repulsion * float(np.abs(g).max()) for s, g in pairs))

    @cached_property
    def on_impurities(self) -> Array:
        """Returns the electrons of each steady state."""
        return np.array([each.occupations.sum() for each in self._embedding.solutions])

    @cached_property
    def bubbles(self) -> Array:
        """Returns -T sum_n tr G^2 of each impurity, which is its dn/dmu at a fixed Sigma."""
        squares = np.array([np.einsum("zfg,zgf->z", green, green) for green in self._greens])
        return np.maximum(-2 * squares.real @ self._fermi.weights, RESOLVED / self._reach)

    @cached_property
    def _offsets(self) -> Array:
        """Returns the electrons that each G lacks of its steady state's, by an error of Sigma."""
        counted = [self._fermi.occupations(np.einsum("zff->zf", g)).sum() for g in self._greens]
        return self.correlation * (self.on_impurities - counted)

    def electrons(self, change: LatticeChange) -> Array:
        """Returns the lattice's electrons after a change.

        The array has those on one site of each shell, and lastly all that count for the filling.
        """
        setup = self._setup
        fermi = self._fermi
        z = self._z
        zeta = self._zeta
        if change.rigid:
            # Sigma is known only above the contour, so far from mu the count is a warmer one.
            eta = float(setup.mesh.broadening(np.array(change.rigid)))
            fermi = PadeFermi.covering(self._reach, max(setup.temperature, eta / np.pi), 0.0)
            z = fermi.poles.conj() + change.rigid
            zeta = self._embedding.zeta(z)
        zeta = zeta + change.among_flavours(setup)
        energy = z + self._embedding.mu + change.mu
        green = setup.summed.green(zeta, energy)
        on_sites = self._offsets + [
            fermi.occupations(np.einsum("zff->zf", green[at(shell.flavours)])).sum()
            for shell in setup.shells
        ]
        total = self._sites @ on_sites
        ligands = setup.summed.ligands(zeta, energy) if setup.counts_ligands else None
        if ligands is not None:
            total += fermi.occupations(ligands.green).sum()
        return np.append(on_sites, total)

    @cached_property
    def unchanged(self) -> Array:
        """Returns the ``electrons`` at the potentials that were solved."""
        return self.electrons(LatticeChange())

    @property
    def missing(self) -> float:
        """Returns what the impurities and the ligands lack of the filling."""
        if self._setup.filling is None:
            return 0.0
        on_ligands = self.unchanged[-1] - self._sites @ self.unchanged[:-1]
        return float(self._setup.filling - on_ligands - self._sites @ self.on_impurities)

    @cached_property
    def grid_error(self) -> float:
        """Returns the change of the filling on a k-grid of twice the spacing."""
        coarser = self._setup.coarser
        if coarser is None:
            return 0.0
        counted = LatticeFilling(replace(self._embedding, setup=coarser)).unchanged
        return float(abs(counted[-1] - self.unchanged[-1]))

    def _root(self, filling: float, tolerance: float, is_rigid: bool) -> float:
        """Returns the change of mu at which the lattice has this filling.

        Sigma stays as it is, or moves along with mu if the change ``is_rigid``.
        """

        def excess(mu_change: float) -> float:
            change = LatticeChange(rigid=mu_change) if is_rigid else LatticeChange(mu=mu_change)
            electrons = self.electrons(change) if mu_change else self.unchanged
            return float(electrons[-1] - filling)

        guess = Root(position=0.0, slope=float(self._sites @ self.bubbles))
        scale = self._setup.lattice.energy_scale
        bounds = (-self._reach, self._reach)
        return rising_root(excess, guess, scale, tolerance, np.inf, bounds).position

    def mu_for(self, filling: float) -> float:
        """Returns the change of mu that gives this filling, while Sigma stays as it is."""
        return self._root(filling, 0.0, is_rigid=False)

    def gap_at(self, filling: float) -> Gap:
        """Returns the edges around this filling, found by moving mu through a rigid spectrum."""
        carriers = EDGE_ELECTRONS * self._setup.sites
        lower = self._root(filling - carriers, EDGE_TOLERANCE * carriers, is_rigid=True)
        upper = self._root(filling + carriers, EDGE_TOLERANCE * carriers, is_rigid=True)
        gap = Gap(lower=lower, upper=upper, depth=0.0)
        below = self.electrons(LatticeChange(rigid=gap.middle - self.step))[-1]
        above = self.electrons(LatticeChange(rigid=gap.middle + self.step))[-1]
        if not self._is_commensurate(filling, (below + above) / 2):
            return gap
        # With the slope in its middle, a metal gains twice the carriers between the edges.
        gained = abs(above - below) / (2 * self.step) * (upper - lower)
        if gained >= carriers:
            return gap
        of_sigma = self._setup.sites * self._setup.accuracy * self.correlation
        needed = min(carriers, max(of_sigma, self.grid_error, RESOLVED) / GAP_RESOLUTION)
        return replace(gap, depth=max(0.0, 1 - float(gained) / needed))

    def _is_commensurate(self, filling: float, in_middle: float) -> bool:
        """Returns whether a gap with ``in_middle`` electrons has the filling, and is not doped.

        The gap of a whole cell holds a whole number, whatever a rough Sigma says. Another must
        match far better than the filling's distance from a whole number.
        """
        doping = abs(filling - round(filling))
        setup = self._setup
        has_ligands = setup.summed.ligands(self._zeta[-1:], self._z[-1:]) is not None
        if doping < RESOLVED and (setup.counts_ligands or not has_ligands):
            return True
        return abs(in_middle - filling) < min(setup.accuracy, doping) / 4
