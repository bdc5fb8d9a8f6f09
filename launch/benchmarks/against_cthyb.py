"""Three Kanamori orbitals, also with spin-orbit coupling, beside TRIQS's CT-HYB, on one core."""

import json
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measurement import Measurement
from benchmarks.whole_runs import KANAMORI_IMPURITY, KANAMORI_MODEL, ROOT, Run, run
from heom_mpi.physics.bath.shapes import Semicircle

FREQUENCIES, RUNS, CYCLES = 1025, 12, 10_000
# Five electrons, in the bath of a Bethe lattice with t = 0.5.
SPIN_ORBIT_MODEL = {"U": 2, "J": 0.3, "spin_orbit": 0.4, "mu": 6.85, "temperature": 0.1}
SPIN_ORBIT_BATH = Semicircle(0.5, 1.0)
SPIN_ORBIT_IMPURITY = (
    *("anderson", "solver.accuracy=2e-2", "model.orbitals=3", "bath.kind=semicircle"),
    *(f"bath.gamma={SPIN_ORBIT_BATH.height}", f"bath.width={SPIN_ORBIT_BATH.width}"),
    *(f"model.{key}={value}" for key, value in SPIN_ORBIT_MODEL.items()),
)


def cthyb() -> Iterator[Measurement]:
    """CT-HYB's time is scaled to our error bar, as two of its standard errors, by 1 / error^2."""
    ours = run(*KANAMORI_IMPURITY, ranks=1)
    theirs = _peer(KANAMORI_MODEL, Semicircle(1.0, 2.0))
    yield _ratio("Our time over CT-HYB's, at the same error of G(iω₀)", ours, theirs)
    filling, spread = (6 * theirs["occupations"][part][-1] for part in ("real", "error"))
    found, bar = ours.result.observables["filling"], ours.result.error["filling"]
    detail = f"{found:.4f} ± {bar:.1e} against {filling:.4f} ± {2 * spread:.1e}"
    yield Measurement("The difference in the filling", abs(found - filling), detail)

    ours = run(*SPIN_ORBIT_IMPURITY, ranks=1)
    for basis, words in (("cubic", "in cubic orbitals"), ("j", "in the basis of j")):
        theirs = _peer(SPIN_ORBIT_MODEL | {"basis": basis}, SPIN_ORBIT_BATH)
        yield _ratio(f"The same ratio with spin-orbit coupling, CT-HYB {words}", ours, theirs)
        yield Measurement(f"Its average sign {words}", theirs["sign"], f"{RUNS} runs")


def _peer(model: Mapping[str, Any], bath: Semicircle) -> dict[str, Any]:
    """Returns CT-HYB's results for three orbitals in this bath."""
    z = 1j * np.pi * model["temperature"] * (2 * np.arange(FREQUENCIES) + 1)
    keys = {**model, "runs": RUNS, "cycles": CYCLES}
    words = [f"--{k.replace('_', '-')}={v}" for k, v in keys.items() if k != "orbitals"]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "delta.dat"), np.tile(bath.delta(z)[:, 0], 3))
        printed = subprocess.check_output([ROOT / "launch" / "cthyb", path, *words], text=True)
    return json.loads(printed.splitlines()[-1])


def _ratio(name: str, ours: Run, theirs: Mapping[str, Any]) -> Measurement:
    """Returns the ratio of the times. G is the mean over the flavours, which no basis changes."""
    real, imag, noise = (theirs["green"][part][-1] for part in ("real", "imag", "error"))
    green, error = ours.result.matsubara.G[0, 0, 0, 0], ours.result.error["G"][0, 0, 0, 0]
    seconds = theirs["seconds"] * (2 * noise / error) ** 2
    detail = (
        f"{ours.seconds:.0f} s for {green:.4f} ± {error:.1e}, against {seconds:.0f} s; "
        f"in {theirs['seconds']:.0f} s CT-HYB has {complex(real, imag):.4f} ± {2 * noise:.1e}"
    )
    return Measurement(name, ours.seconds / seconds, detail.replace("j", "i"))
