"""The cost of chi(q) on a whole grid: against its loop, and against CT-HYB with TPRF."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from random_campaign import modulated

import heom_mpi
from benchmarks.measurement import Measurement
from benchmarks.whole_runs import ROOT, run

SIDE = 16  # of the grid that TPRF gets; its k-grid is the same
RUNS = 10
BATH_SITES = 5  # of the exact diagonalisation that judges both
BIASED = 3.0  # standard errors, beyond which a distance from it is the cut-off's
# Each model, and the cycles of one of CT-HYB's runs.
CASES = {
    "U = 10, T = 1, half filled": ({"U": 10.0, "temperature": 1.0}, 5000),
    "U = 6, T = 0.125, filling 0.8": ({"U": 6.0, "temperature": 0.125, "filling": 0.8}, 1500),
}


def chi_q() -> Iterator[Measurement]:
    """Yields the ratios for the square lattice. Beside CT-HYB, our run has one core too."""
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, (model, cycles)) in enumerate(CASES.items()):
            config = Path(folder, f"{number}.toml")
            keys = "".join(f"model.{key} = {value}\n" for key, value in model.items())
            config.write_text(f'lattice.kind = "square"\n{keys}', "utf-8")
            yield from _against_loop(name, config)
            yield _against_tprf(name, model, cycles, config)


def _seconds(config: Path, ranks: int, *keys: str) -> tuple[float, float, heom_mpi.Result]:
    """Returns the seconds of the loop, those that the keys add to it, and the result with them."""
    loop = run(config, ranks=ranks).seconds
    whole = run(config, "response.q=grid", *keys, ranks=ranks)
    return loop, whole.seconds - loop, whole.result


def _against_loop(name: str, config: Path) -> Iterator[Measurement]:
    loop, added, result = _seconds(config, 2)
    points = len(result.response["spin"]["q"])
    detail = f"{added:.1f} s for spin and charge at {points:,} points, after {loop:.1f} s"
    yield Measurement(f"{name}: χ(q) over its loop, on two ranks", added / loop, detail)


def _against_tprf(name: str, model: dict[str, float], cycles: int, config: Path) -> Measurement:
    """CT-HYB gets our converged Delta, Sigma and local chi for free. We pay for the charge too.

    If its cut-off shows beyond its noise, it is extrapolated; what that leaves counts as no error.
    Its sampling time is scaled by 1 / error^2, until twice its largest relative standard error is
    our largest relative error bar.
    """
    _, added, result = _seconds(config, 1, f"response.q_points={SIDE}")
    ours = result.response["spin"]
    keys = {key: model[key] for key in ("U", "temperature")} | {"mu": result.observables["mu"]}
    exact, _ = modulated.chi_q(keys, {"kind": "square"}, ours["q"], BATH_SITES)["spin"]
    of_site = run(config, 'response.quantities=["local_susceptibility"]', ranks=1).result
    local = of_site.observables["local_susceptibility"]

    axis = result.matsubara.extended(1025)
    keys |= {"J": 0, "chi-q": SIDE, "runs": RUNS, "cycles": cycles}
    path = config.with_suffix(".dat")
    np.savetxt(path, np.column_stack([axis.Delta[0, :, 0, 0], axis.Sigma[0, :, 0, 0]]))
    words = [ROOT / "launch" / "cthyb", path, *(f"--{key}={value}" for key, value in keys.items())]
    found = json.loads(subprocess.check_output(words, text=True).splitlines()[-1])

    def off(chi: np.ndarray) -> float:
        return np.abs(chi / exact - 1).max()

    plain = found["cut off"]
    is_biased = (np.abs(plain["chi"] - (exact - local)) > BIASED * np.array(plain["error"])).any()
    way = "extrapolated" if is_biased else "cut off"
    theirs = found[way]
    bar = (ours["chi_q_error"] / exact).max()
    noise = 2 * (theirs["error"] / exact).max()
    seconds = theirs["seconds"] * (noise / bar) ** 2 + theirs["lattice_seconds"]
    detail = (
        f"{added:.1f} s for ± {bar:.1%}, against {seconds:.0f} s. In {theirs['seconds']:.0f} s "
        f"theirs, {way}, has ± {noise:.1%} and is {off(np.add(theirs['chi'], local)):.1%} from "
        f"exact diagonalisation; ours is {off(ours['chi_q']):.2%} from it"
    )
    return Measurement(f"{name}: their time over ours, at one error", seconds / added, detail)
