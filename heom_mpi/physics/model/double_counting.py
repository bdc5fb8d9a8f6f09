"""The double counting: the part of the interaction that a band calculation already holds.

For N electrons in M orbitals, the formulas give the potentials

    fll:   V = u (N - 1/2) - j (N - 1) / 2     Anisimov et al., Phys. Rev. B 48, 16929 (1993)
    held:  V = w (N - 1/2)                     Held, Adv. Phys. 56, 829 (2007)
    amf:   V = u N - (u + (M - 1) j) N / 2M    Czyżyk and Sawatzky, Phys. Rev. B 49, 14211 (1994)

Here u is the mean interaction at opposite spins, u - j is the mean at equal spins, and w is the
mean over all pairs of spin-orbitals.
"""

from dataclasses import dataclass

FORMULAS = ("fll", "held", "amf")


@dataclass(frozen=True)
class DoubleCounting:
    """A site with N electrons has the potential V = slope N + offset subtracted from its Sigma.

    N is ``electrons``, or the impurity's own if that is None.
    """

    slope: float = 0.0
    offset: float = 0.0
    electrons: float | None = 0.0

    @classmethod
    def named(cls, formula: str, U: float, J: float, orbitals: int) -> "DoubleCounting":
        """Returns the double counting of one of the ``FORMULAS``, for Kanamori's U and J."""
        others = orbitals - 1
        u = U - 2 * J * others / orbitals
        j = u - (U - 3 * J) if others > 0 else 0.0
        mean = (orbitals * u + others * (u - j)) / (2 * orbitals - 1)
        slopes_and_offsets = {
            "fll": (u - j / 2, (j - u) / 2),
            "held": (mean, -mean / 2),
            "amf": (u - (u + others * j) / (2 * orbitals), 0.0),
        }
        return cls(*slopes_and_offsets[formula], electrons=None)

    @property
    def follows_impurity(self) -> bool:
        """Returns whether V changes with the number of electrons on the impurity."""
        return self.electrons is None and self.slope != 0

    def _counted(self, impurity_electrons: float) -> float:
        """Returns the N that enters the formula."""
        return impurity_electrons if self.electrons is None else self.electrons

    def potential(self, impurity_electrons: float) -> float:
        """Returns V = slope N + offset."""
        return self.slope * self._counted(impurity_electrons) + self.offset

    def energy_beyond_potential(self, impurity_electrons: float) -> float:
        """Returns E - V N, for the energy E = slope N^2 / 2 + offset N whose derivative is V."""
        return -self.slope * self._counted(impurity_electrons) ** 2 / 2
