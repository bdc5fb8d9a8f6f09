"""Write SLURM batch scripts. Users' text reaches them only quoted, or not at all."""

import math
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from heom_mpi.errors import InputError
from heom_mpi.parallel.slurm_queries import ask

DEFAULT_ARRAY_LIMIT = 1001  # SLURM's own default for MaxArraySize
WARNING_SECONDS = 180  # before the time limit, SLURM signals the script to stop the run
NO_TIME_LIMIT = ("unlimited", "infinite", "-1")  # SLURM reads these in any case
PROGRAM = (sys.executable, "-m", "heom_mpi")  # users keep scripts with this, so it must not change
SRUN = "srun --kill-on-bad-exit"
LAUNCHER_COMMENT = (
    "# This tries srun with each MPI plugin, and mpirun. It can be replaced by what it prints.\n"
)

OWN_MEMORY = """\
# A job that was submitted from within another inherits its memory variable, and srun refuses two.
memory=("${!SLURM_MEM_PER_@}")
[ "${#memory[@]}" -le 1 ] || case $(scontrol show job "$SLURM_JOB_ID") in
    *MinMemoryNode=*) unset SLURM_MEM_PER_CPU SLURM_MEM_PER_GPU ;;
    *) unset SLURM_MEM_PER_NODE SLURM_MEM_PER_GPU ;;
esac

"""

SUBMIT_ARRAY = """\
# Run with bash, this script submits itself and a job that collects the results afterwards.
if [ -z "${{SLURM_ARRAY_TASK_ID:-}}" ]; then
    array=$(sbatch --parsable "$0") || exit
    exec sbatch --dependency="afterany:${{array%%;*}}" {collect}
fi

tasks=({task_lists})
"""

SUPERVISOR = """\
# SLURM sends USR1 shortly before the time limit. The run then saves, exits with 75 and is requeued.
# A file tells it so, since some launchers die of a signal instead of passing it on.
stop=$PWD/.heom-mpi-stop-$SLURM_JOB_ID
rm -f "$stop"
trap 'touch "$stop"' USR1
saved=$({saved})
{choice}{command} --stop-file "$stop" &
child=$!
while wait "$child"; status=$?; kill -0 "$child" 2>/dev/null; do :; done
[ "$status" -le 128 ] || {{ wait "$child"; status=$?; }}
if rm "$stop" 2>/dev/null && [ "$status" != 0 ] && [ "$status" != 3 ]; then
    if [ "$({saved})" != "$saved" ]; then
        scontrol requeue "{job}"
    else
        echo "heom-mpi: this job has saved nothing new, so it is not requeued." \\
            "One solve needs more than it had: submit it with a longer --time, or more ranks." >&2
    fi
fi
exit "$status"
"""


@dataclass(frozen=True)
class Allocation:
    """What a job asks of SLURM, and how it starts its ranks.

    ``name`` is the job's, and ``time`` its limit in SLURM's notation. ``launcher`` is srun or
    mpirun, and ``mpi`` a plugin of srun; what they leave open, the job finds out as it starts.
    """

    name: str
    ranks: int
    megabytes_per_rank: int
    time: str = "04:00:00"
    launcher: str | None = None
    mpi: str | None = None
    ranks_per_node: int | None = None
    partition: str | None = None
    account: str | None = None

    def site_options(self) -> list[str]:
        """Returns sbatch's options for the partition and the account, as far as they are given.

        Only plain names are accepted, since sbatch does not read quotes as a shell does.
        """
        options = []
        for key, value in (("partition", self.partition), ("account", self.account)):
            if not value:
                continue
            if not re.fullmatch(r"[\w.,:@+-]+", value, re.ASCII):
                raise InputError(
                    f"--{key}: {value!r} may hold only letters, digits and . , : @ + - _"
                )
            options.append(f"--{key}={value}")
        return options

    def __post_init__(self) -> None:
        """Refuses a time or a plugin that SLURM would not read, or that could break the script."""
        is_number = re.fullmatch(r"([0-9]{1,9}-)?[0-9]{1,9}(:[0-9]{1,9}){0,2}", self.time)
        if not is_number and self.time.lower() not in NO_TIME_LIMIT:
            raise InputError(
                f"--time: {self.time!r} is not a SLURM time, such as 02:30:00, 1-00 or UNLIMITED"
            )
        if self.mpi is not None and not re.fullmatch(r"\w+", self.mpi, re.ASCII):
            raise InputError(f"--mpi: {self.mpi!r} is not a plugin's name; see srun --mpi=list")
        if self.mpi is not None and self.launcher == "mpirun":
            raise InputError("--mpi names a plugin of srun, so it cannot go with --launcher mpirun")

    def header(self, extra: Sequence[str]) -> str:
        """Returns a script's start: the #SBATCH lines, with ``extra`` options, and the set-up."""
        options = [
            f"--job-name={re.sub(r'[^A-Za-z0-9_.-]', '_', self.name)[:40]}",
            f"--ntasks={self.ranks}",
        ]
        if self.ranks_per_node:
            options.append(f"--ntasks-per-node={self.ranks_per_node}")
        options += [
            "--cpus-per-task=1",
            f"--mem-per-cpu={self.megabytes_per_rank}M",
            f"--time={self.time}",
            *self.site_options(),
            *extra,
        ]
        lines = "".join(f"#SBATCH {option}\n" for option in options)
        return (
            f"#!/bin/bash\n{lines}\n# Load the site's MPI and PETSc modules here, "
            f"if heom-mpi uses them.\n\n{OWN_MEMORY}"
        )

    def requeue_options(self) -> list[str]:
        """Returns sbatch's options for a job that is warned before its time limit, and requeued."""
        quarter = _seconds(self.time) // 4  # a short job needs most of its time for work
        warning = min(WARNING_SECONDS, quarter) if quarter else WARNING_SECONDS
        return ["--requeue", "--open-mode=append", f"--signal=B:USR1@{warning}"]

    def supervised(self, arguments: Sequence[str], output: str, job: str, more: str = "") -> str:
        """Returns the lines that run a command, and requeue it while its ``output`` gains work.

        ``job`` is shell text for the job's name in SLURM, and ``more`` for further arguments.
        """
        choice = ""
        if self.mpi is not None:
            launcher = f"{SRUN} --mpi={self.mpi}"
        elif self.launcher == "mpirun":
            launcher = "mpirun"
        else:
            search = command(["launcher", self.launcher] if self.launcher else ["launcher"])
            choice = f"{LAUNCHER_COMMENT}launcher=$({search}) || exit\n"
            launcher = "$launcher"
        line = f'{launcher} -n "$SLURM_NTASKS" {command(arguments)}{more}'
        saved = command(["saved", output]) + more
        return SUPERVISOR.format(choice=choice, command=line, saved=saved, job=job)


def _seconds(time: str) -> int:
    """Returns the seconds of a SLURM time. As in SLURM, 0 stands for no limit."""
    if time.lower() in NO_TIME_LIMIT:
        return 0
    days, _, clock = time.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    clock_seconds = sum(part * unit for part, unit in zip(parts, units, strict=False))
    return int(days or 0) * 86400 + clock_seconds


def command(arguments: Sequence[str]) -> str:
    """Returns a heom-mpi command line, quoted for the shell.

    A word with a line break is refused, since it could start an #SBATCH line.
    """
    for word in (*PROGRAM, *arguments):
        if not word.isprintable():
            raise InputError(
                f"{word!r} holds a line break or control character, which a job script cannot"
            )
    return shlex.join([*PROGRAM, *arguments])


def job_script(allocation: Allocation, arguments: Sequence[str], output: str) -> str:
    """Returns the script of one job, which runs the command that writes ``output``."""
    header = allocation.header(allocation.requeue_options())
    return header + allocation.supervised(arguments, output, job="$SLURM_JOB_ID")


def array_script(
    allocation: Allocation, arguments: Sequence[str], task_lists: list[str], folder: str
) -> str:
    """Returns the script of an array whose elements each run one of the lists of tasks."""
    collect = shlex.join(
        [
            "--job-name=collect",
            "--time=30",
            *allocation.site_options(),
            f"--wrap={command(['collect', folder])}",
        ]
    )
    # The last element's own SLURM_JOB_ID is that of the whole array.
    element = "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    header = allocation.header([f"--array=0-{len(task_lists) - 1}", *allocation.requeue_options()])
    submission = SUBMIT_ARRAY.format(collect=collect, task_lists=" ".join(task_lists))
    own_tasks = ' --task "${tasks[SLURM_ARRAY_TASK_ID]}"'
    return header + submission + allocation.supervised(arguments, folder, element, own_tasks)


def array_limit() -> int:
    """Returns the least of MaxArraySize and max_array_tasks, or a default if SLURM is silent."""
    text = ask("scontrol", "show", "config").stdout
    limits = [
        int(found) for found in re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", text)
    ]
    if 0 in limits:
        raise InputError("this site has job arrays turned off; run heom-mpi sweep in one job")
    return min(limits, default=DEFAULT_ARRAY_LIMIT)


def megabytes(bytes_per_rank: float) -> int:
    """Returns twice the need, in whole 100 MB, as room for one rung more than is expected."""
    return 100 * math.ceil(2 * bytes_per_rank / 2**20 / 100)
