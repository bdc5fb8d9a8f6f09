"""Run the benchmarks on an otherwise idle machine, and print a table and JSON."""

import argparse
import os
import re
import sys
from dataclasses import asdict
from pathlib import Path

from benchmarks.targets import BENCHMARKS, Row
from heom_mpi.cli.summary import json_text


def line(row: Row) -> str:
    target, met = "", ""
    if row.at_least is not None:
        target, met = f"≥ {row.at_least:g}", "yes" if row.value >= row.at_least else "no"
    if row.at_most is not None:
        target, met = f"≤ {row.at_most:g}", "yes" if row.value <= row.at_most else "no"
    return f"| {row.name} | {row.value:.3g} | {target} | {met} | {row.detail} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="launch/benchmark", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(BENCHMARKS)}"
    )
    parser.add_argument(
        "--json", type=Path, default=Path("benchmarks.json"), help="default: benchmarks.json"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    sys.path.append(str(Path(__file__).parents[2] / "tests"))  # for the model in QuTiP
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    machine = {"cores": os.cpu_count()} | dict(
        re.findall(r"(model name|cache size)\s*: (.*)", info)
    )
    print(f"{machine}\n\n| Benchmark | Result | Target | Met | Measured |\n|---|---|---|---|---|")
    rows = []
    # The comparison with QuTiP starts MPI in this process, after which mpirun refuses to start.
    for name in sorted(arguments.names or BENCHMARKS, key=lambda name: name == "qutip"):
        for row in BENCHMARKS[name]():
            print(line(row), flush=True)
            rows.append(asdict(row))
            arguments.json.write_text(json_text({"machine": machine, "rows": rows}))


if __name__ == "__main__":
    main()
