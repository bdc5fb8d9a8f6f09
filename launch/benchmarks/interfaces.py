"""Each feature through each interface, on a small and a large input that are no examples."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.measurement import Measurement

COMMAND = (sys.executable, "-m", "heom_mpi")
CALL = "import heom_mpi; raise SystemExit(not heom_mpi.run('run.toml').converged)"
INTERFACES = (
    (*COMMAND, "run", "run.toml"),
    (sys.executable, "-c", CALL),
    (*COMMAND, "sweep", "sweep.toml", "-o", "sweep"),
)
LEADS = "bath = [{gamma = 0.3, width = 8}, {gamma = 0.2, width = 8}]"
# A small and a large config, in TOML's inline tables.
FEATURES = {
    "Impurity": (
        """model = {U = 3.3, mu = 1.1, temperature = 0.23}
        bath = {kind = "semicircle", gamma = 0.6, width = 2.7}""",
        """model = {U = 3.3, J = 0.5, orbitals = 2, mu = 2.1, temperature = 0.06}
        bath = {kind = "flat", gamma = 0.35, width = 4}
        solver = {accuracy = 5e-3}""",
    ),
    "Lattice": (
        """model = {U = 6.5, filling = 0.9, temperature = 0.31}
        lattice = {kind = "square", t_prime = -0.2}""",
        """model = {U = 4.4, J = 0.7, orbitals = 2, filling = 1.6, temperature = 0.08}
        lattice = {kind = "cubic", t = [0.5, 0.35]}
        solver = {accuracy = 1e-2}""",
    ),
    "Néel order": (
        """model = {U = 7, temperature = 0.27}
        lattice = {kind = "cubic", order = "neel"}
        solver = {accuracy = 5e-3}""",
        """model = {U = 5.5, filling = 0.94, temperature = 0.14}
        lattice = {kind = "square", t_prime = -0.15, order = "neel"}
        solver = {accuracy = 3e-3}""",
    ),
    "Transport": (
        """model = {U = 7, filling = 0.75, temperature = 0.4}
        lattice = {kind = "cubic"}
        response = {quantities = ["resistivity", "thermopower"]}""",
        """model = {U = 2.7, J = 0.4, orbitals = 2, filling = 1.2, temperature = 0.13}
        lattice = {kind = "wannier90", file = "layered_hr.dat"}
        solver = {accuracy = 1e-2}
        response = {quantities = ["resistivity", "hall"], accuracy = 0.1}""",
    ),
    "χ(q)": (
        """model = {U = 5, filling = 0.9, temperature = 0.5}
        lattice = {kind = "square"}
        response = {q = "path"}""",
        """model = {U = 7, filling = 0.82, temperature = 0.09}
        lattice = {kind = "square", t_prime = -0.25}
        response = {q = "grid"}""",
    ),
    "Conductance": (
        f"""model = {{U = 3.7, mu = 0.9, bias = 1.3, temperature = 0.33}}
        {LEADS}
        response = {{quantities = ["conductance", "noise"]}}""",
        """model = {U = 3.1, orbitals = 2, hopping = 0.6, mu = 1.2, bias = 0.9, temperature = 0.2}
        bath = [{gamma = 0.3, width = 6, orbitals = [1]}, {gamma = 0.2, width = 6, orbitals = [2]}]
        solver = {accuracy = 5e-3}
        response = {quantities = ["conductance", "thermopower"]}""",
    ),
    "Transient": (
        f"""model = {{U = 3.7, temperature = 0.45}}
        {LEADS}
        dynamics = {{max_time = 6, drive = [{{key = "bias", shape = "step", amplitude = 2.5}}]}}""",
        f"""model = {{U = 3.7, mu = 1, temperature = 0.1}}
        {LEADS}
        dynamics.max_time = 25
        dynamics.drive = [{{key = "bias", shape = "sine", frequency = 1.3, amplitude = 2.5}}]""",
    ),
}
DCORE_INPUT = """
[model]
seedname = square
lattice = square
nk = 16
{model}
[system]
n_iw = 256
fix_mu = True
{system}
[impurity_solver]
name = heom-mpi
[control]
max_step = 5
sigma_mix = 1.0
"""
DCORE_CASES = {
    "one orbital": DCORE_INPUT.format(
        model="norb = 1\nnelec = 0.9\nt = -1.0\nkanamori = [(6.5, 0, 0)]",
        system="T = 0.3\nmu = 2.0",
    ),
    "two orbitals": DCORE_INPUT.format(
        model="norb = 2\nnelec = 1.6\nt = -0.5\nkanamori = [(4.4, 3.0, 0.7)]",
        system="T = 0.15\nmu = 2.6",
    ),
}


def _timed(words: tuple[str, ...], files: dict[str, str]) -> tuple[float, str]:
    """Returns the seconds and the output of a command that meets its targets, in a new folder."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, "utf-8")
        started = time.perf_counter()
        output = subprocess.check_output(words, cwd=folder, stdin=subprocess.DEVNULL, text=True)
        return time.perf_counter() - started, output


def _through_dcore(name: str) -> Measurement:
    """Returns the seconds of the last solve, beside those of the first and of DCore's k-sum."""
    _, output = _timed((*COMMAND, "dcore", "a.ini", "--np", "1"), {"a.ini": DCORE_CASES[name]})
    ours, theirs = (
        [float(seconds) for seconds in re.findall(rf"\((\S+) sec for {stage}", output)]
        for stage in ("impurity problem", "calc_Gloc")
    )
    detail = f"the first takes {ours[0]:.1f} s, and each of DCore's sums over k {min(theirs):.1f} s"
    return Measurement(f"DCore, {name}: seconds of the fifth solve", ours[-1], detail)


def interfaces() -> Iterator[Measurement]:
    """Yields each feature's slowest interface over its fastest, and the solves within DCore.

    The seconds are those of the command, of Python and of a sweep with one point. All run on one
    rank, two at a time.
    """
    hoppings = _timed((*COMMAND, "example", "layered_hr.dat"), {})[1]

    def seconds(config: str, words: tuple[str, ...]) -> float:
        sweep = f'{config}\nsweep = {{"solver.frequencies" = [128]}}'  # the default
        files = {"run.toml": config, "sweep.toml": sweep, "layered_hr.dat": hoppings}
        return _timed(words, files)[0]

    with ThreadPoolExecutor(2) as threads:
        runs = {
            name: [[threads.submit(seconds, each, words) for words in INTERFACES] for each in sizes]
            for name, sizes in FEATURES.items()
        }
        in_dcore = threads.map(_through_dcore, DCORE_CASES)
        for name, sizes in runs.items():
            times = [[run.result() for run in size] for size in sizes]
            small, large = (", ".join(f"{each:.1f}" for each in size) for size in times)
            gap = max(max(size) / min(size) for size in times)
            yield Measurement(name, gap, f"small {small} s; large {large} s")
        yield from in_dcore
