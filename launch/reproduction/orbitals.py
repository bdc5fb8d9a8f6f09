"""Two and three orbitals on the Bethe lattice, against QMC."""

from dataclasses import dataclass

import numpy as np

from heom_mpi import Result
from heom_mpi.results.result import total_seconds
from reproduction.store import Store


@dataclass(frozen=True, kw_only=True)
class Shell:
    """``green`` is G(i w_0), and ``error`` twice its standard error."""

    orbitals: int
    interaction: str
    U: float
    J: float
    mu: float
    T: float
    accuracy: float
    green: complex
    error: float

    def solve(self, store: Store) -> Result:
        model = {key: getattr(self, key) for key in ("orbitals", "interaction", "J", "mu")}
        return store.solve(self.U, self.T, model=model, accuracy=self.accuracy)


# CT-HYB from the TRIQS tutorials, whose tables scatter by up to this error.
_KANAMORI = {"orbitals": 2, "interaction": "kanamori", "T": 0.1, "accuracy": 5e-3, "error": 4e-3}
# Segment CT-HYB, computed for this project.
_TWO, _THREE = ({"orbitals": n, "interaction": "density"} for n in (2, 3))
SHELLS = (
    Shell(**_KANAMORI, U=2, J=0.2, mu=2.5, green=-0.8134j),
    Shell(**_KANAMORI, U=3, J=0.3, mu=3.75, green=-0.7505j),
    Shell(**_KANAMORI, U=2, J=0.2, mu=0.250312, green=-0.3262 - 0.7442j),
    Shell(**_TWO, U=2.5, J=0.3, mu=3, T=0.05, accuracy=1e-3, green=-0.88681j, error=4e-4),
    Shell(
        **_THREE, U=7, J=1.2, mu=1.8, T=0.1, accuracy=5e-3, green=-0.3587 - 0.57641j, error=1.6e-3
    ),
    Shell(
        **_THREE, U=7, J=1.2, mu=1.8, T=0.05, accuracy=5e-3, green=-0.43397 - 0.69603j, error=1.8e-3
    ),
    Shell(
        **_THREE, U=4, J=0.6, mu=3.4, T=0.1, accuracy=1e-2, green=-0.18282 - 0.68503j, error=1.2e-3
    ),
)


def shell_table(store: Store) -> list[str]:
    lines = [
        "| Orbitals | U, J, T | Filling | Accuracy | Estimate | Deviation | Unknowns | Seconds |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for shell in SHELLS:
        result = shell.solve(store)
        cells = (
            f"{shell.orbitals}, {shell.interaction}" + ", not converged" * (not result.converged),
            f"{shell.U:g}, {shell.J:g}, {shell.T:g}",
            f"{result.observables['filling']:.3f}",
            f"{shell.accuracy:.0e}",
            f"{result.error['G'][0, 0, 0, 0]:.1e}",
            f"{np.abs(result.matsubara.G[0, 0, 0, 0] - shell.green):.1e}",
            f"{result.details['hierarchy']['unknowns']:,}",
            f"{total_seconds(result):.0f}",
        )
        lines.append(f"| {' | '.join(cells)} |")
    return lines
