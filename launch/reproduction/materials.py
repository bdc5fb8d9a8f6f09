"""Three Kanamori orbitals at room temperature and below, against CT-HYB."""

from dataclasses import dataclass

import numpy as np

from heom_mpi import Result
from heom_mpi.results.result import total_seconds
from reproduction.store import Store

ROOM_TEMPERATURE = 0.02499  # eV, for 290 K


@dataclass(frozen=True)
class Material:
    """``green`` has each distinct orbital's name, G(i w_0), and twice its standard error."""

    name: str
    file: str
    U: float
    J: float
    filling: float
    accuracy: float
    green: dict[int, tuple[str, complex, float]]


# From ``launch/cthyb``, at mu = 13.791 and 5.388.
MATERIALS = (
    Material("SrVO₃", "srvo3_hr.dat", 4.0, 0.65, 1.0, 1e-2, {0: ("t₂g", -0.829 - 0.845j, 0.004)}),
    Material(
        *("Sr₂RuO₄", "sr2ruo4_hr.dat", 2.3, 0.4, 4.0, 2e-2),
        {0: ("xy", 0.154 - 1.483j, 0.055), 1: ("xz, yz", 0.359 - 1.381j, 0.005)},
    ),
)
# Im Sigma(i w_n) of the ALPS CT-HYB run in DCore's tutorial; its orbitals differ by up to 0.01.
HUNDS_METAL = (-0.192, -0.408, -0.563, -0.692)


def _verdict(result: Result) -> str:
    return "" if result.converged else ", not converged"


def _written(value: complex, error: float) -> str:
    return f"{value.real:.3f} − {-value.imag:.3f}i ± {error:.3f}".replace("-", "−")


def wannier_table(store: Store) -> list[str]:
    """Nothing, unless the store knows where the Wannier files are."""
    if store.wannier is None:
        return []
    lines = ["| Material | Orbital | G(iω₀), 1/eV | CT-HYB |", "|---|---|---|---|"]
    for material in MATERIALS:
        result = store.solve(
            material.U,
            ROOM_TEMPERATURE,
            kind="wannier90",
            file=store.wannier / material.file,
            model={"orbitals": 3, "J": material.J, "filling": material.filling},
            accuracy=material.accuracy,
        )
        name = material.name + _verdict(result)
        for m, (orbital, *theirs) in material.green.items():
            ours = _written(result.matsubara.G[0, 0, m, m], result.error["G"][0, 0, m, m])
            lines.append(f"| {name} | {orbital} | {ours} | {_written(*theirs)} |")
            name = ""
    return lines


def hund_table(store: Store) -> list[str]:
    result = store.solve(8, 0.02, model={"orbitals": 3, "J": 1.3333, "filling": 1.6}, accuracy=2e-2)
    count, memory = len(HUNDS_METAL), result.details["timing"]["peak_memory"].max() / 1e9
    cost = f"{total_seconds(result) / 60:.0f} minutes, {memory:.1f} GB"
    pairs = np.column_stack(
        [result.matsubara.Sigma[0, :count, 0, 0].imag, result.error["Sigma"][0, :count, 0, 0]]
    )
    return [
        f"| Im Σ at | {' | '.join(f'ω{digit}' for digit in '₀₁₂₃')} |",
        "|---" * (count + 1) + "|",
        f"| heom-mpi: {cost}{_verdict(result)} | "
        f"{' | '.join(f'{v:.3f} ± {e:.3f}' for v, e in pairs)} |",
        f"| CT-HYB | {' | '.join(map(str, HUNDS_METAL))} |",
    ]
