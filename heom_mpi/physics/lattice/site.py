"""The symmetry that the sites of a tight-binding model share, and the basis that shows it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import Array
from heom_mpi.errors import InputError
from heom_mpi.physics.bath.matrices import adjoint
from heom_mpi.physics.lattice.alignment import Alignment
from heom_mpi.physics.lattice.pattern import Pattern, generic_hermitian
from heom_mpi.physics.lattice.tight_binding import TightBinding
from heom_mpi.physics.lattice.zone_sum import Zone, ZoneSum
from heom_mpi.physics.model.atom import atomic_green
from heom_mpi.physics.model.basis import best_basis
from heom_mpi.physics.model.local import LocalModel
from heom_mpi.physics.model.spin_orbit import spin_reversal

# Where Delta is compared, over the energy scale. Lower points see more, and need finer grids.
PROBES = np.array([-1.1, -0.3, 0.4, 1.2]) + 0.4j
PROBING_SIGMA = 0.7  # the size of the trial Sigma at those points, over the energy scale
PROBING_ATOMS = 3  # with other levels each; one alone has more symmetries than its pattern
ROUNDING = 1e-11  # of an atom's G, in units of its interaction


class UnlikeSites(InputError):
    """The sites of a cell differ, so that one impurity cannot stand for all of them."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Site:
    """A ``model`` whose sites are all alike, and have the symmetries of one ``pattern``.

    ``removed`` is the largest deviation from that pattern, in the levels or in Delta, that was
    taken as noise. The columns of ``basis`` are the site's functions, if they are not the given
    ones. Before that, each site's functions were replaced by the columns of its entry in ``turns``.
    """

    model: TightBinding
    pattern: Pattern
    removed: float
    basis: Array | None = None
    turns: tuple[Array, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteSearch:
    """The search for the symmetries that a lattice, an interaction and some fields share.

    ``interaction`` acts on all flavours. ``fields`` is a one-body matrix on a site's functions,
    which are spin-orbitals if ``spinors``, and else orbitals. Matrix elements that differ by less
    than the ``noise`` count as equal.
    """

    interaction: LocalModel
    fields: Array
    spinors: bool
    noise: float

    def site_of(self, model: TightBinding) -> Site:
        """Returns the model's common site, or raises ``UnlikeSites``.

        The site is in the basis in which its impurity is cheapest to solve.
        """
        zone = Zone(model)
        turns = self._turns(model, zone)
        model = model.in_basis(list(turns))
        scale = model.energy_scale
        levels = model.levels.mean(axis=0)
        splitting = levels + self.fields
        splitting = splitting - np.trace(splitting) / len(levels) * np.eye(len(levels))
        sums = ZoneSum(zone.in_basis_of(model))
        deltas = self._samples(sums, model, splitting / scale).mean(axis=0)[1:]
        basis = self.best_basis(levels, deltas, scale)
        if basis is None:
            return replace(self._with_pattern(model, sums, fields_are_exact=True), turns=turns)
        model = model.in_basis([basis] * model.sites)
        search = self.in_basis(basis)
        site = search._with_pattern(model, ZoneSum(zone.in_basis_of(model)), fields_are_exact=False)
        return replace(site, basis=basis, turns=turns)

    def _on_flavours(self, matrices: Array) -> Array:
        """Returns matrices among all flavours, from those among a site's functions."""
        return matrices if self.spinors else np.kron(np.eye(2), matrices)

    def best_basis(self, levels: Array, deltas: Array, energy_scale: float) -> Array | None:
        """Returns the functions in which a site is cheapest to solve, or None for the given ones.

        ``levels`` are the site's without the fields, and ``deltas`` has its Delta at some points.
        """
        model = self.interaction.with_levels_added(self._on_flavours(levels + self.fields))
        basis = best_basis(model, self._on_flavours(deltas), energy_scale, self.noise)
        if basis is None:
            return None
        basis = basis[: len(levels), : len(levels)]
        return basis if basis.imag.any() else basis.real

    def in_basis(self, basis: Array) -> "SiteSearch":
        """Returns the search among other functions, with its interaction and fields turned."""
        interaction = self.interaction.in_basis(self._on_flavours(basis))
        return replace(self, interaction=interaction, fields=adjoint(basis) @ self.fields @ basis)

    def _samples(self, sums: ZoneSum, model: TightBinding, sigma: Array | float = 0.0) -> Array:
        """Returns each site's levels and its Delta at the ``PROBES``, as (site, sample, m, n)."""
        zeta = model.energy_scale * (PROBES[:, None, None] * np.eye(model.per_site) - sigma)
        return np.concatenate([model.levels[None], sums.delta(zeta)]).swapaxes(0, 1)

    def _with_pattern(self, model: TightBinding, sums: ZoneSum, fields_are_exact: bool) -> Site:
        """Returns the site with the most symmetries that a DMFT iteration keeps.

        Symmetries are dropped until a Sigma that has the rest gives a Delta that has them too.
        """
        size = model.per_site
        pattern = self.narrowest_pattern(model.energy_scale if fields_are_exact else None)
        while True:
            sigma = PROBING_SIGMA * pattern.projected(generic_hermitian((len(PROBES), size, size)))
            samples = self._samples(sums, model, sigma)
            self._require_alike(samples)
            wider = self.with_interaction(pattern.widened(samples.mean(axis=0), self.noise))
            if wider.is_like(pattern):
                removed = np.abs(samples - pattern.projected(samples.mean(axis=0))).max()
                return Site(model=model, pattern=pattern, removed=float(removed))
            pattern = wider

    def narrowest_pattern(self, energy_scale: float | None) -> Pattern:
        """Returns the pattern with all symmetries that the fields allow.

        With an ``energy_scale`` the fields count as exact, and with None they hold up to the noise.
        """
        size = len(self.fields)
        return Pattern(
            blocks=tuple((function,) for function in range(size)),
            permutations=frozenset(permutations(range(size))),
            reversal=spin_reversal(size // 2) if self.spinors else np.eye(size),
        ).widened(self.fields[None], 1e-12 * energy_scale if energy_scale else self.noise)

    def with_interaction(self, pattern: Pattern) -> Pattern:
        """Returns the pattern with only those symmetries that the interaction keeps too.

        They are read off the G of atoms whose levels have the pattern and are otherwise generic.
        So any symmetry counts, also a continuous one, which makes the four j = 3/2 alike.
        """
        interaction = self.interaction
        treats_functions_alike = not self.spinors and interaction.basis is None
        if treats_functions_alike or interaction.is_quadratic:
            return pattern
        size = len(self.fields)
        unit = LocalModel(interaction.hamiltonian / interaction.repulsion)
        greens = []
        for levels in pattern.projected(generic_hermitian((PROBING_ATOMS, 2, size, size))):
            atom = unit.with_levels_added(levels[0] if self.spinors else block_diag(*levels))
            greens.append(atomic_green(atom, temperature=unit.orbitals, z=1 + 1j)[:size, :size])
        return pattern.widened(np.array(greens), ROUNDING)

    def _require_alike(self, samples: Array) -> None:
        """Raises ``UnlikeSites`` if a site's samples differ from the first site's."""
        differences = np.abs(samples - samples[0]).max(axis=(1, 2, 3))
        if differences.max() > self.noise:
            raise UnlikeSites(f"sites 1 and {differences.argmax() + 1} differ")

    @cached_property
    def alignment(self) -> Alignment:
        """Returns the changes of a site's functions that keep the interaction."""
        return Alignment(interaction=self.interaction, spinors=self.spinors)

    def _turns(self, model: TightBinding, zone: Zone) -> tuple[Array, ...]:
        """Returns for each site the basis in which it is like the first; tilted octahedra need it.

        The fields act on each site's own functions, so a turn must keep them too.
        """
        turns = [np.eye(model.per_site)]
        if model.sites == 1:
            return tuple(turns)
        first, *others = self._samples(ZoneSum(zone), model)
        for number, own in enumerate(others, start=2):
            turn = self.alignment.between(own, first, self.noise, self.noise)
            if turn is None or not np.allclose(turn @ self.fields, self.fields @ turn, 0, 1e-12):
                raise UnlikeSites(f"sites 1 and {number} differ")
            turns.append(turn)
        return tuple(turns)
