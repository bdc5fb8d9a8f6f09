"""Solve a Kanamori problem with CT-HYB, on one core. The last line of the output is JSON.

It has the means of the runs or iterations, and their standard errors: for each orbital, and then
for the mean over the orbitals. It also has the average sign. With --chi-q it has the susceptibility
of the square lattice instead.
"""

import argparse
import json
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from peer.impurity import Sample, matsubara, solve
from peer.spin_orbit import BASES
from peer.susceptibility import chi_q
from peer.wannier import loop

SETTLING = 5  # iterations of a loop that are left out


def in_a_bath(arguments: argparse.Namespace) -> Iterator[Sample]:
    z = matsubara(arguments.temperature)[:, None]
    delta = np.loadtxt(arguments.file, dtype=complex, ndmin=2)[: len(z)]
    weiss = 1 / (z + arguments.mu - delta)
    for seed in range(1, 10**6, 7919):
        model = arguments.U, arguments.J, arguments.temperature
        yield solve(*model, weiss, arguments.cycles, seed, arguments.spin_orbit, arguments.basis)


def summary(samples: list[Sample]) -> dict[str, dict[str, list[float]]]:
    values = np.array([(s.green[0], s.occupations, s.double_occupancy) for s in samples])
    values = np.concatenate([values, values.mean(axis=2, keepdims=True)], axis=2)
    means, errors = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return {
        name: {"real": mean.real.tolist(), "imag": mean.imag.tolist(), "error": error.tolist()}
        for name, mean, error in zip(
            ("green", "occupations", "double_occupancy"), means, errors, strict=True
        )
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="launch/cthyb", description=__doc__)
    parser.add_argument(
        "file",
        type=Path,
        help="a Wannier _hr.dat; or each orbital's level plus Delta(i w_n), in complex columns",
    )
    for name in ("U", "J", "mu", "temperature"):
        parser.add_argument(f"--{name}", type=float, required=True)
    parser.add_argument("--filling", type=float, help="of a Wannier lattice, for its first guess")
    parser.add_argument("--spin-orbit", type=float, default=0.0, help="of a t2g impurity")
    parser.add_argument("--basis", choices=BASES, default="cubic", help="for --spin-orbit")
    parser.add_argument("--cycles", type=int, default=25_000, help="of each run (default: 25000)")
    parser.add_argument("--runs", type=int, default=8, help="default: 8")
    parser.add_argument(
        "--chi-q",
        type=int,
        metavar="SIDE",
        help="the square lattice's chi(q) on this grid; the file has Delta and Sigma",
    )
    arguments, started = parser.parse_args(), time.perf_counter()
    if arguments.chi_q:
        model = arguments.U, arguments.mu, arguments.temperature
        given = np.loadtxt(arguments.file, dtype=complex)
        print(json.dumps(chi_q(*model, given, arguments.chi_q, arguments.cycles, arguments.runs)))
        return
    samples = in_a_bath(arguments)
    if arguments.filling is not None:
        if arguments.spin_orbit:
            parser.error("--spin-orbit is for an impurity, not for a lattice")
        keys = ("U", "J", "mu", "temperature", "filling", "cycles")
        samples = islice(
            loop(arguments.file, *(getattr(arguments, k) for k in keys)), SETTLING, None
        )
    runs = list(islice(samples, arguments.runs))
    sign = float(np.mean([run.sign for run in runs]))
    print(json.dumps(summary(runs) | {"sign": sign, "seconds": time.perf_counter() - started}))


if __name__ == "__main__":
    main()
