"""Three Kanamori orbitals beside TRIQS's CT-HYB, on one core."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measurement import Measurement
from benchmarks.whole_runs import KANAMORI_IMPURITY, KANAMORI_MODEL, ROOT, run
from heom_mpi.physics.bath.shapes import Semicircle

FREQUENCIES, RUNS, CYCLES = 1025, 12, 25_000


def cthyb() -> Iterator[Measurement]:
    """CT-HYB's time is scaled to our error bar, as two of its standard errors, by 1 / error^2."""
    ours, model = run(*KANAMORI_IMPURITY, ranks=1), dict(KANAMORI_MODEL)
    z = 1j * np.pi * model["temperature"] * (2 * np.arange(FREQUENCIES) + 1)
    delta = np.tile(Semicircle(1.0, 2.0).delta(z)[:, 0], model.pop("orbitals"))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "delta.dat"), delta)
        words = [f"--{k}={v}" for k, v in (model | {"runs": RUNS, "cycles": CYCLES}).items()]
        printed = subprocess.check_output([ROOT / "launch" / "cthyb", path, *words], text=True)
    theirs = json.loads(printed.splitlines()[-1])
    real, imag, noise = (theirs["green"][part][-1] for part in ("real", "imag", "error"))
    green, error = ours.result.matsubara.G[0, 0, 0, 0], ours.result.error["G"][0, 0, 0, 0]
    seconds = theirs["seconds"] * (2 * noise / error) ** 2
    detail = (
        f"{ours.seconds:.0f} s for {green:.4f} ± {error:.1e}, against {seconds:.0f} s; "
        f"in {theirs['seconds']:.0f} s CT-HYB has {complex(real, imag):.4f} ± {2 * noise:.1e}"
    )
    name = "Our time over CT-HYB's, at the same error of G(iω₀)"
    yield Measurement(name, ours.seconds / seconds, detail.replace("j", "i"))
    filling, spread = (6 * theirs["occupations"][part][-1] for part in ("real", "error"))
    found, bar = ours.result.observables["filling"], ours.result.error["filling"]
    detail = f"{found:.4f} ± {bar:.1e} against {filling:.4f} ± {2 * spread:.1e}"
    yield Measurement("The difference in the filling", abs(found - filling), detail)
