"""The commands for batch jobs: slurm, launcher, saved and scaling."""

import shutil
import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from heom_mpi.app.batch import slurm as scripts
from heom_mpi.app.batch.growth import place_in_folder
from heom_mpi.app.batch.launchers import working_launcher
from heom_mpi.app.batch.manifest import sweep_files
from heom_mpi.app.batch.saved_work import saved_work
from heom_mpi.app.batch.sweep import Sweep, parse_tasks
from heom_mpi.app.cli import console
from heom_mpi.app.cli.arguments import MOST_RANKS
from heom_mpi.app.cli.result_files import save_figure
from heom_mpi.app.cli.summary import json_text
from heom_mpi.errors import InputError, errors_in
from heom_mpi.io.config.sizing import largest_of
from heom_mpi.io.config.tables import Config
from heom_mpi.io.storage.files import (
    make_folder,
    require_no_input,
    require_writable,
    write_atomically,
)

PROJECTED = """\
The projection is not measured. It divides the tasks of the largest strong run among more ranks,
down to the longest task of each wave. A real run on more ranks has other tasks, since it scatters
points where a few ranks use Lanczos. Try --simulate for that."""
OLDER_RUNS = (
    "some runs in this folder are from an earlier release, which did not time its tasks. They "
    "cannot be compared with new ones, and a projection from them is too high; --force repeats them"
)
SIMULATED = (
    "This is a simulation: the critical path of the ranks' CPU times, with a cost for each message."
)


def _allocation(
    arguments: Namespace, configs: list[Config], fewest: int, ranks: int
) -> scripts.Allocation:
    """Returns a request for ``ranks``, each with the memory of a run on the ``fewest``."""
    largest, expected = largest_of(configs, console.notice)
    with errors_in(largest.name):
        needed = expected.bytes_to_ask_for(fewest, largest.settings)
    return scripts.Allocation(
        name=arguments.config.stem,
        ranks=ranks,
        megabytes_per_rank=scripts.megabytes(needed),
        mpi=getattr(arguments, "mpi", None),
        time=arguments.time,
        launcher=arguments.launcher,
        ranks_per_node=arguments.ranks_per_node,
        partition=arguments.partition,
        account=arguments.account,
    )


def _config_words(arguments: Namespace) -> list[str]:
    """Returns the words that name the config and its overrides in a command, from any folder."""
    return [str(arguments.config.resolve()), *(f"--set={override}" for override in arguments.set)]


def _task_lists(arguments: Namespace, count: int) -> list[str]:
    """Returns the list of tasks for each element of an array, within the site's limit.

    Without --task the lists have no end, so that the script also serves once the sweep has grown.
    """
    tasks = parse_tasks(arguments.task or "0-", count)
    size = min(len(tasks), arguments.max_array or scripts.array_limit())
    if arguments.task:
        return [",".join(map(str, tasks[element::size])) for element in range(size)]
    return [f"{element}-:{size}" for element in range(size)]


def slurm(arguments: Namespace) -> int:
    """Prints or writes the job script of a config. Returns 0."""
    config = Config.read(arguments.config, arguments.set)
    sweep = Sweep.of(config, arguments.set) if "sweep" in config.raw else None
    allocation = _allocation(
        arguments, sweep.sample() if sweep else [config], arguments.ranks, arguments.ranks
    )
    default = Path(arguments.config.stem + ("" if sweep else ".h5"))
    results = str((arguments.results or default).resolve())
    words = [*_config_words(arguments), "-o", results]
    if sweep:
        place_in_folder(
            sweep, Path(results), arguments.set, force=False
        )  # refuse now, and not in each job
        task_lists = _task_lists(arguments, sweep.task_count)
        script = scripts.array_script(allocation, ["sweep", *words], task_lists, results)
    elif arguments.task:
        raise InputError(f"--task: {config.name} has no [sweep] table")
    else:
        script = scripts.job_script(allocation, ["run", *words, "--resume"], results)
    if arguments.output is None:
        sys.stdout.write(script)
    else:
        inputs = [*sweep.inputs, *sweep_files(Path(results))] if sweep else config.inputs()
        require_writable(arguments.output, arguments.force, [*inputs, Path(results)])
        write_atomically(arguments.output, script.encode())
        print(f"written to {arguments.output}; submit it with {'bash' if sweep else 'sbatch'}")
    return 0


def launcher(arguments: Namespace) -> int:
    """Prints the first launcher under which the job's tasks find each other. Returns 0."""
    print(working_launcher(arguments.only))
    return 0


def saved(arguments: Namespace) -> int:
    """Prints the checksum of a run's saved work, even beside a damaged file. Returns 0."""
    checksum, damage = saved_work(arguments.output, arguments.task)
    print(checksum)
    if damage:
        raise damage[0]
    return 0


def _rank_counts(text: str) -> list[int]:
    """Returns the distinct numbers of a list such as 1,2,4, in ascending order."""
    words = text.split(",")
    if not all(word.strip().isdecimal() and 0 < float(word) <= MOST_RANKS for word in words):
        raise InputError(
            f"--ranks: {text!r} is not a list of rank counts, such as 1,2,4, "
            f"of at most {MOST_RANKS:,}"
        )
    return sorted({int(word) for word in words})


def scaling(arguments: Namespace) -> int:
    """Runs or submits a scaling study. Returns 0 if all its runs have converged."""
    from heom_mpi.app.batch.scaling import scaling_figure, speedup_table  # these load Matplotlib
    from heom_mpi.app.batch.scaling_study import ScalingStudy

    counts = _rank_counts(arguments.ranks)
    folder = arguments.output.resolve()
    config = Config.read(arguments.config, arguments.set)
    if "sweep" in config.raw:
        raise InputError(f"{config.name}: a scaling study needs a config without [sweep]")
    if arguments.simulate and (arguments.slurm or arguments.launcher != "mpirun"):
        raise InputError("--simulate runs here under mpirun, so it takes neither --slurm nor srun")
    allocation = _allocation(arguments, [config], counts[0], counts[-1])
    program = "sbatch" if arguments.slurm else arguments.launcher
    if shutil.which(program) is None:
        raise InputError(f"{program} is not on the PATH")
    for name in ("scaling.json", "scaling.png", "scaling.log"):
        require_no_input(folder / name, config.inputs())
    make_folder(folder)
    study = ScalingStudy(
        config=config,
        config_words=_config_words(arguments),
        counts=counts,
        folder=folder,
        launcher=arguments.launcher,
        force=arguments.force,
        simulate=arguments.simulate,
    )
    if arguments.slurm:
        code, log = study.submit(allocation)
        print(log, end="")
        return code
    findings = study.run(lambda line: print(line, file=sys.stderr))
    rows = findings.rows
    print(speedup_table(rows))
    for run in findings.strong:
        print(f"serial share on {run.ranks} rank(s): {run.serial_text()}")
    print(SIMULATED if arguments.simulate else PROJECTED)
    write_atomically(folder / "scaling.json", json_text([asdict(row) for row in rows]).encode())
    save_figure(scaling_figure(rows), folder / "scaling.png")
    print(f"written to {folder / 'scaling.json'} and {folder / 'scaling.png'}")
    if findings.has_older_runs:
        console.notice(OLDER_RUNS)
    if not findings.converged:
        console.notice("some runs did not converge; heom-mpi show tells why")
    return console.exit_code(findings.converged)
