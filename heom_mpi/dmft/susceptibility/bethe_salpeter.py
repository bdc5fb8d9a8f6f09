"""The Bethe-Salpeter equation for the static chi(q), with a vertex that is known only in part.

A field with the wave vector q changes the Weiss field by u. The impurity answers with
dG = G^2 u + K u, where K u = G^2 dSigma. The lattice answers with dG = chi0_q (dSigma - field).
Both must agree.

Besides its moments, K is known only on the span of the changes that were solved, whose projector is
P. But K is symmetric. So K P + P^T K - P^T K P is known too, and leaves chi an error of second
order in (1 - P) u.

After Georges, Kotliar, Krauth and Rozenberg, Rev. Mod. Phys. 68, 13 (1996).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from heom_mpi._types import Array, RealArray
from heom_mpi.dmft.susceptibility.bubble import Bubble
from heom_mpi.dmft.susceptibility.vertex import Vertex

# Cautious guesses of |K| without its moments, on the changes that were not solved.
METALLIC_NORM = 0.15
ATOMIC_NORM = 7.0


@dataclass(frozen=True, eq=False)
class BetheSalpeter:
    """The equation for a ``vertex`` and a ``bubble``, in a field that acts on each function of the
    bubble with one of the ``fields``.

    With the vertex written as K = U C U^T, the unknowns are the few numbers y in K u = U y. The
    columns of U are the moments, the changes' K u, and the functions that give their coefficients.
    """

    vertex: Vertex
    bubble: Bubble
    fields: RealArray

    @cached_property
    def _corrections(self) -> Array:
        """Returns the rest of K u for each change. For a bubble of another G, dG stays."""
        vertex = self.vertex
        return vertex.rest + (vertex.green**2 - self.bubble.green**2) * vertex.changes

    @cached_property
    def _self_energies(self) -> Array:
        """Returns dSigma = U / G^2, indexed (unknown, z, orbital)."""
        vertex = self.vertex
        columns = [vertex.moments.values, self._corrections, vertex.space.duals(vertex.changes)]
        return np.concatenate(columns) / self.bubble.green**2

    @cached_property
    def _coupling(self) -> RealArray:
        """Returns the matrix C."""
        known = self.vertex.space.form(self.vertex.changes, self._corrections)
        one = np.eye(len(known))
        of_changes = np.block([[0 * one, one], [one, -(known + known.T) / 2]])
        return block_diag(self.vertex.moments.strengths, of_changes)

    @cached_property
    def _sources(self) -> Array:
        """Returns each dSigma among all functions, and last the fields."""
        unknowns, points, orbitals = self._self_energies.shape
        sources = np.zeros((unknowns + 1, points, len(self.fields)), dtype=complex)
        sources[:-1, :, :orbitals] = self._self_energies
        sources[-1] = self.fields
        return sources

    @cached_property
    def _forms(self) -> Array:
        """Returns <s_i, chi0_q s_j> for the ``_sources``. At -z, chi0 is the adjoint matrix."""
        sources = self._sources
        pairs = np.einsum("z,iza,jzb->zabij", self.vertex.space.weights, sources, sources)
        upper = np.tensordot(self.bubble.values, pairs, 3)
        return upper + upper.conj().swapaxes(1, 2)

    @cached_property
    def _kernel(self) -> Array:
        """Returns C <dSigma_i, (chi0_q - G^2) dSigma_j>, which takes y once around the loop."""
        sigma = self._self_energies
        local = self.vertex.space.form(sigma, self.bubble.green**2 * sigma)
        return self._coupling @ (self._forms[:, :-1, :-1] - local)

    @cached_property
    def _unknowns(self) -> Array:
        """Returns y, and last the -1 by which the fields enter dSigma - field."""
        driven = -self._coupling @ self._forms[:, :-1, -1:]
        found = np.linalg.solve(np.eye(len(self._coupling)) - self._kernel, driven)[..., 0]
        return np.column_stack([found, -np.ones(len(found))])

    @cached_property
    def chi(self) -> RealArray:
        """Returns chi(q) = 2 <fields, chi0_q (dSigma - fields)>, for both spins."""
        return 2 * (self._forms[:, -1] * self._unknowns).sum(axis=1).real

    @property
    def is_unstable(self) -> Array:
        """Returns for each q whether chi has diverged: an eigenvalue of the kernel is above 1."""
        return (np.linalg.eigvals(self._kernel).real > 1).any(axis=1)

    @cached_property
    def _solution(self) -> tuple[Array, Array, Array]:
        """Returns u, dG and dSigma - field, each indexed (side, q, z, orbital).

        Without inversion symmetry, their values at -z are not the conjugates of those at z. So the
        second side has the conjugates of the former.
        """
        orbitals = self.bubble.green.shape[1]
        unknowns = np.array([self._unknowns, self._unknowns.conj()])
        sources = np.tensordot(unknowns, self._sources, 1)
        green = np.array(
            [
                np.einsum("qzab,qzb->qza", self.bubble.values, sources[0]),
                np.einsum("qzba,qzb->qza", self.bubble.values, sources[1]),
            ]
        )[..., :orbitals]
        sources = sources[..., :orbitals]
        return green / self.bubble.green**2 - sources - self.fields[:orbitals], green, sources

    @cached_property
    def residuals(self) -> Array:
        """Returns (1 - P) u, as the two changes of a bath that are its real and imaginary part."""
        upper, lower = self._solution[0]
        parts = np.array([upper + lower, -1j * (upper - lower)]) / 2
        return self.vertex.space.beyond(self.vertex.changes, parts)

    @cached_property
    def usual_norm(self) -> float:
        """Returns |K| without its moments: as it was measured, but at least that of a metal."""
        return max(self.vertex.norm or 0.0, METALLIC_NORM * self._correlation)

    @cached_property
    def _cautious_norm(self) -> float:
        """Returns |K| where nothing of it is known. Several orbitals may have further moments."""
        moments = self.vertex.moments
        of_moments = moments.norm if len(moments.values) > 1 else 0.0
        return max(self.usual_norm, ATOMIC_NORM * self._correlation, of_moments)

    @property
    def norm(self) -> float:
        """Returns the ``usual_norm``, or a cautious one if no change of the bath was solved."""
        return self._cautious_norm if self.vertex.norm is None else self.usual_norm

    @cached_property
    def _correlation(self) -> float:
        """Returns |K 1| / |1|, but at most 1. It vanishes with the interaction."""
        space = self.vertex.space
        square = space.squares(space.acting(self.vertex.of_field)) / space.squares(space.one)
        return min(1.0, float(np.sqrt(square)))

    @property
    def error_of_basis(self) -> RealArray:
        """Returns 2 |K| |(1 - P) u|^2, which is about what further changes would add to chi."""
        return 2 * self.norm * self.vertex.space.squares(self.residuals).sum(axis=0)

    @property
    def error_of_mixing(self) -> RealArray:
        """Returns the same for the part of u between two orbitals, whose vertex is left out."""
        between = (self.bubble.between * np.abs(self._solution[2]).max(axis=0)).sum(axis=2)
        changes = between[..., None] / np.abs(self.bubble.green) ** 2
        return 2 * self._cautious_norm * self.vertex.space.squares(changes) / changes.shape[-1]

    @property
    def sensitivity(self) -> RealArray:
        """Returns 2 <|u|, |dG|>: how far chi can move, per relative error of the responses."""
        change, green, _ = self._solution
        return 2 * np.abs(change * green).sum(axis=(0, 3)) @ self.vertex.space.weights
