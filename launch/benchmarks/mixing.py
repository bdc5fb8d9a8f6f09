"""What it costs that a bath mixes three Kanamori orbitals."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measurement import Measurement
from benchmarks.whole_runs import missed, run

MIXINGS = (0.01, 0.1, 0.35)
CONFIG = """
[model]
orbitals = 3
U = 2.0
J = 0.3
mu = 0.6
crystal_field = [0.0, 0.05, 0.1]
temperature = 0.1

[bath]
file = "{table}"

[solver]
accuracy = 2e-2
"""
# Two Gaussian bands: the center, the width, the diagonal and what the mixing multiplies. They mix
# the orbitals in different ways, so that no basis makes the bath diagonal.
BANDS = (
    (-0.2, 0.45, [1, 0.95, 0.9], [[0, 1, 0.6], [1, 0, -0.8], [0.6, -0.8, 0]]),
    (0.6, 0.5, [0.9, 1, 0.95], [[0, -0.5, 1], [-0.5, 0, 0.7], [1, 0.7, 0]]),
)
HEIGHT = 0.3


def written(folder: Path, share: float) -> Path:
    """Returns the config of the impurity whose bath mixes by this share, beside its table."""
    omega = np.linspace(-3, 3, 241)
    gamma = sum(
        HEIGHT
        * np.exp(-(((omega[:, None, None] - center) / width) ** 2) / 2)
        * (np.diag(diagonal) + share * np.array(between))
        for center, width, diagonal, between in BANDS
    )
    table, config = (folder / f"mixing-{share}.{ending}" for ending in ("dat", "toml"))
    names = " ".join(f"Gamma_{row}_{column}" for row in "123" for column in "123")
    np.savetxt(table, np.column_stack([omega, gamma.reshape(-1, 9)]), header=f"omega {names}")
    config.write_text(CONFIG.format(table=table.name), "utf-8")
    return config


def mixing() -> Iterator[Measurement]:
    """Yields the time of each mixed impurity over that of the unmixed one, on one rank."""
    with tempfile.TemporaryDirectory() as folder:
        unmixed = run(written(Path(folder), 0.0), ranks=1)
        yield Measurement("Three unmixed orbitals, seconds", unmixed.seconds, missed(unmixed)[2:])
        for share in MIXINGS:
            mixed = run(written(Path(folder), share), ranks=1)
            detail = f"{mixed.seconds:.1f} s against {unmixed.seconds:.1f} s{missed(mixed)}"
            name = f"Mixed by {share:.0%}, time over that of the unmixed"
            yield Measurement(name, mixed.seconds / unmixed.seconds, detail)
