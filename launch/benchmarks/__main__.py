"""Run the benchmarks on an otherwise idle machine, and print a table and JSON."""

import argparse
import os
import re
from dataclasses import asdict
from pathlib import Path

from benchmarks.on_ranks import SIMULATED_RANKS
from benchmarks.suite import BENCHMARKS
from benchmarks.whole_runs import single_runs
from heom_mpi.app.cli.summary import json_text

HEADING = "| Benchmark | Result | Measured |\n|---|---|---|"


def main() -> None:
    parser = argparse.ArgumentParser(prog="launch/benchmark", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(BENCHMARKS)}"
    )
    parser.add_argument(
        "--json", type=Path, default=Path("benchmarks.json"), help="default: benchmarks.json"
    )
    parser.add_argument("--tables", type=Path, metavar="DIR", help="also write each table there")
    parser.add_argument(
        "--configs",
        type=Path,
        nargs="+",
        default=[],
        metavar="PATH",
        help="configs, or folders of them, for neighbours, ranks, simulation and resistivity",
    )
    parser.add_argument(
        "--ranks",
        type=int,
        nargs="+",
        default=SIMULATED_RANKS,
        metavar="N",
        help="for simulation; default: %(default)s",
    )
    arguments = parser.parse_args()
    configs = []
    for path in arguments.configs:
        found = [path] if path.is_file() else single_runs(path)
        if not found:
            parser.error(f"--configs: {path} is neither a config nor a folder of them")
        configs += found
    if "neighbours" in arguments.names and not configs:
        parser.error("neighbours needs --configs")
    options = {
        "neighbours": [configs],
        "ranks": [configs],
        "resistivity": [configs],
        "simulation": [configs, arguments.ranks],
    }
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    for folder in (arguments.json.parent, arguments.tables or Path()):
        folder.mkdir(parents=True, exist_ok=True)
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    machine = {"cores": os.cpu_count()} | dict(
        re.findall(r"(model name|cache size)\s*: (.*)", info)
    )
    print(f"{machine}\n\n{HEADING}")
    rows = []
    # The comparisons with QuTiP start MPI in this process, after which mpirun refuses to start.
    for name in sorted(arguments.names or BENCHMARKS, key=lambda name: name in ("qutip", "driven")):
        lines = [HEADING]
        for row in BENCHMARKS[name](*options.get(name, [])):
            lines.append(f"| {row.name} | {row.value:.3g} | {row.detail} |")
            print(lines[-1], flush=True)
            rows.append(asdict(row))
            arguments.json.write_text(json_text({"machine": machine, "rows": rows}))
        if arguments.tables:
            (arguments.tables / f"{name}.md").write_text("\n".join(lines), "utf-8")


if __name__ == "__main__":
    main()
