"""heom-mpi slurm and scaling."""

import shutil
import subprocess
import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from heom_mpi.cli import console
from heom_mpi.cli.results import save_figure
from heom_mpi.cli.setup import largest_forecast
from heom_mpi.cli.summary import json_text
from heom_mpi.errors import HeomError, InputError
from heom_mpi.io import slurm as scripts
from heom_mpi.io.archive import load
from heom_mpi.io.config import Config
from heom_mpi.io.files import require_writable, write_atomically
from heom_mpi.io.sweep import Sweep, parse_tasks


def _allocation(arguments: Namespace, config: Config, ranks: int) -> scripts.Allocation:
    largest, forecast = largest_forecast(config)
    memory = scripts.megabytes(forecast.size.bytes_per_rank(largest.settings.ranks_per_group or 1))
    site = (arguments.launcher, arguments.ranks_per_node, arguments.partition, arguments.account)
    return scripts.Allocation(arguments.config.stem, ranks, memory, arguments.time, *site)


def _config_words(arguments: Namespace) -> list[str]:
    return [str(arguments.config.resolve()), *(f"--set={override}" for override in arguments.set)]


def slurm(arguments: Namespace) -> int:
    config = Config.read(arguments.config, arguments.set)
    allocation, is_sweep = _allocation(arguments, config, arguments.ranks), "sweep" in config.raw
    results = str(
        (arguments.results or Path(arguments.config.stem + ".h5" * (not is_sweep))).resolve()
    )
    words = [*_config_words(arguments), "-o", results]
    if is_sweep:
        count = Sweep.of(config).tasks
        tasks = parse_tasks(arguments.task, count) if arguments.task else list(range(count))
        limit = arguments.max_array or scripts.array_limit()
        script = scripts.array_script(allocation, ["sweep", *words], tasks, limit, results)
    elif arguments.task:
        raise InputError(f"--task: {config.name} has no [sweep] table")
    else:
        script = scripts.job_script(allocation, ["run", *words, "--resume"])
    if arguments.output is None:
        sys.stdout.write(script)
    else:
        require_writable(arguments.output, arguments.force)
        write_atomically(arguments.output, script.encode())
        print(f"written to {arguments.output}; submit it with {'bash' if is_sweep else 'sbatch'}")
    return 0


def scaling(arguments: Namespace) -> int:
    words = arguments.ranks.split(",")
    if not all(word.strip().isdecimal() and int(word) > 0 for word in words):
        raise InputError(
            f"--ranks: {arguments.ranks!r} is not a list of rank counts, such as 1,2,4"
        )
    counts, folder = sorted({int(word) for word in words}), arguments.output.resolve()
    config = Config.read(arguments.config, arguments.set)
    if "sweep" in config.raw:
        raise InputError(f"{config.name}: a scaling study needs a config without [sweep]")
    allocation = _allocation(arguments, config, counts[-1])
    program = "sbatch" if arguments.slurm else arguments.launcher
    if shutil.which(program) is None:
        raise InputError(f"{program} is not on the PATH")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None
    if arguments.slurm:
        again = [
            "scaling",
            *_config_words(arguments),
            "-o",
            str(folder),
            "--ranks",
            arguments.ranks,
        ]
        again += ["--launcher", arguments.launcher, *["--force"] * arguments.force]
        script = f"{allocation.header(['--output=scaling.log'])}{scripts.command(again)}\n"
        code = subprocess.run(["sbatch", "--wait"], input=script.encode(), cwd=folder).returncode
        log = folder / "scaling.log"
        print(log.read_text(errors="replace") if log.exists() else "", end="")
        return code
    return _study(arguments, config, counts, folder)


def _study(arguments: Namespace, config: Config, counts: list[int], folder: Path) -> int:
    """Strong: the same run on more ranks. Weak: frequencies in proportion to the ranks."""
    from heom_mpi.analysis import scaling as analysis

    # One Krylov space serves all frequencies, so only separate solves can show their scaling.
    method = [] if "method" in config.tables["solver"] else ["--set=solver.method=ksp"]
    runs: dict[str, list[analysis.Measurement]] = {"strong": [], "weak": []}
    converged = True
    for study, ranks in ((study, ranks) for study in runs for ranks in counts):
        growth = ranks / counts[0] if study == "weak" else 1
        points = round(config.settings.frequencies * growth)
        output = folder / f"{ranks}-ranks-{points}-frequencies.h5"
        fresh = arguments.force and (study == "strong" or growth > 1)
        words = ["run", *_config_words(arguments), *method, f"--set=solver.frequencies={points}"]
        print(f"{study} scaling: {ranks} rank(s), {points} frequencies", file=sys.stderr)
        launch = [arguments.launcher, "-n", str(ranks), *scripts.PROGRAM, *words, "-o", str(output)]
        if output.exists() and not fresh and "timing" not in load(output).details:
            fresh = True  # the times of an interrupted run would be incomplete
        code = subprocess.run(
            [*launch, "--force" if fresh else "--resume"],
            stdout=subprocess.DEVNULL,
            stdin=subprocess.DEVNULL,
        ).returncode
        if code not in (console.CONVERGED, console.NOT_CONVERGED):
            raise HeomError(f"the run on {ranks} rank(s) ended with exit code {code}")
        converged &= code == console.CONVERGED
        runs[study].append(analysis.Measurement.of(load(output)))
    runs["projection"] = analysis.projected(runs["strong"][-1])
    rows = [
        row
        for study, found in runs.items()
        for row in analysis.rows_of(study, found, runs["strong"][0])
    ]
    print(
        f"{'study':<11}{'ranks':>6}{'seconds':>9}{'speed-up':>10}{'efficiency':>12}{'serial':>8}{'imbalance':>11}"
    )
    for row in rows:
        print(
            f"{row.study:<11}{row.ranks:>6}{row.seconds:>9.2f}{row.speedup:>10.2f}"
            f"{row.efficiency:>12.0%}{row.serial_share:>8.0%}{row.imbalance:>11.0%}"
        )
    print(
        "The projection is computed from the stage times of the largest strong run; "
        "it is not measured."
    )
    write_atomically(folder / "scaling.json", json_text([asdict(row) for row in rows]).encode())
    save_figure(analysis.scaling_figure(rows), folder / "scaling.png")
    print(f"written to {folder / 'scaling.json'} and {folder / 'scaling.png'}")
    if not converged:
        console.notice("some runs did not converge; heom-mpi show tells why")
    return console.CONVERGED if converged else console.NOT_CONVERGED
