"""The part of the interaction that a band calculation already holds."""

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
        """From the means u of the interaction at opposite spins, and u - j at equal ones."""
        others = orbitals - 1
        u = U - 2 * J * others / orbitals
        j = (u - (U - 3 * J)) * (others > 0)
        mean = (orbitals * u + others * (u - j)) / (2 * orbitals - 1)
        slopes_and_offsets = {
            "fll": (u - j / 2, (j - u) / 2),  # Anisimov et al., Phys. Rev. B 48, 16929 (1993)
            "held": (mean, -mean / 2),  # Held, Adv. Phys. 56, 829 (2007)
            "amf": (u - (u + others * j) / (2 * orbitals), 0.0),  # Phys. Rev. B 49, 14211 (1994)
        }
        return cls(*slopes_and_offsets[formula], electrons=None)

    @property
    def follows_impurity(self) -> bool:
        return self.electrons is None and self.slope != 0

    def _counted(self, own: float) -> float:
        return own if self.electrons is None else self.electrons

    def potential(self, own: float) -> float:
        return self.slope * self._counted(own) + self.offset

    def energy_beyond_potential(self, own: float) -> float:
        """E - V N, for the energy E = slope N^2 / 2 + offset N whose derivative V is."""
        return -self.slope * self._counted(own) ** 2 / 2
