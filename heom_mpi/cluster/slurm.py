"""Write SLURM batch scripts. Users' text reaches them only quoted, or not at all."""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from heom_mpi.errors import InputError

DEFAULT_ARRAY_LIMIT = 1001  # SLURM's own default for MaxArraySize
WARNING_SECONDS = 180
PROGRAM = (sys.executable, "-m", "heom_mpi")
SRUN = "srun --kill-on-bad-exit"
CHOICE = (
    "# This tries srun with each MPI plugin, and mpirun. It can be replaced by what it prints.\n"
)

SUPERVISOR = """\
# SLURM sends USR1 shortly before the time limit. The run then saves, exits with 75 and is requeued.
# A file tells it so, since some launchers die of a signal instead of passing it on.
stop=$PWD/.heom-mpi-stop-$SLURM_JOB_ID
rm -f "$stop"
trap 'touch "$stop"' USR1
{choice}{command} --stop-file "$stop" &
child=$!
while wait "$child"; status=$?; kill -0 "$child" 2>/dev/null; do :; done
[ "$status" -le 128 ] || {{ wait "$child"; status=$?; }}
if rm "$stop" 2>/dev/null && [ "$status" != 0 ] && [ "$status" != 3 ]; then
    # The last element's own number is that of the whole array.
    element=${{SLURM_ARRAY_JOB_ID:+${{SLURM_ARRAY_JOB_ID}}_$SLURM_ARRAY_TASK_ID}}
    scontrol requeue "${{element:-$SLURM_JOB_ID}}"
fi
exit "$status"
"""


@dataclass(frozen=True)
class Allocation:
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
        """sbatch does not read quotes as a shell does, so only plain names are accepted."""
        options = {
            key: getattr(self, key) for key in ("partition", "account") if getattr(self, key)
        }
        for key, value in options.items():
            if not re.fullmatch(r"[\w.,:@+-]+", value, re.ASCII):
                raise InputError(
                    f"--{key}: {value!r} may hold only letters, digits and . , : @ + - _"
                )
        return [f"--{key}={value}" for key, value in options.items()]

    def __post_init__(self) -> None:
        if not re.fullmatch(r"([0-9]+-)?[0-9]+(:[0-9]+){0,2}", self.time):
            raise InputError(f"--time: {self.time!r} is not a SLURM time, such as 02:30:00 or 1-00")
        if self.mpi is not None and not re.fullmatch(r"\w+", self.mpi, re.ASCII):
            raise InputError(f"--mpi: {self.mpi!r} is not a plugin's name; see srun --mpi=list")
        if self.mpi is not None and self.launcher == "mpirun":
            raise InputError("--mpi names a plugin of srun, so it cannot go with --launcher mpirun")

    def header(self, extra: Sequence[str]) -> str:
        options = [
            f"--job-name={re.sub(r'[^A-Za-z0-9_.-]', '_', self.name)[:40]}",
            f"--ntasks={self.ranks}",
            *([f"--ntasks-per-node={self.ranks_per_node}"] if self.ranks_per_node else []),
            "--cpus-per-task=1",
            f"--mem-per-cpu={self.megabytes_per_rank}M",
            f"--time={self.time}",
            *self.site_options(),
            *extra,
        ]
        lines = "".join(f"#SBATCH {option}\n" for option in options)
        return (
            f"#!/bin/bash\n{lines}\n# Load the site's MPI and PETSc modules here, "
            "if heom-mpi uses them.\n\n"
        )

    def restartable(self) -> list[str]:
        warning = min(WARNING_SECONDS, _seconds(self.time) // 4 or WARNING_SECONDS)
        return ["--requeue", "--open-mode=append", f"--signal=B:USR1@{warning}"]

    def supervised(self, arguments: Sequence[str], more: str = "") -> str:
        """The lines that run a command. ``more`` is shell text that follows its arguments."""
        choice, prefix = "", "mpirun"
        if self.mpi is not None:
            prefix = f"{SRUN} --mpi={self.mpi}"
        elif self.launcher != "mpirun":
            asking = command(["launcher", *filter(None, [self.launcher])])
            choice, prefix = f"{CHOICE}launcher=$({asking}) || exit\n", "$launcher"
        line = f'{prefix} -n "$SLURM_NTASKS" {command(arguments)}{more}'
        return SUPERVISOR.format(choice=choice, command=line)


def _seconds(time: str) -> int:
    days, _, clock = time.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return int(days or 0) * 86400 + sum(
        part * unit for part, unit in zip(parts, units, strict=False)
    )


def command(arguments: Sequence[str]) -> str:
    """A heom-mpi command line. A line break could start an #SBATCH line, so it is refused."""
    for word in (*PROGRAM, *arguments):
        if not word.isprintable():
            raise InputError(
                f"{word!r} holds a line break or control character, which a job script cannot"
            )
    return shlex.join([*PROGRAM, *arguments])


def job_script(allocation: Allocation, arguments: Sequence[str]) -> str:
    return allocation.header(allocation.restartable()) + allocation.supervised(arguments)


def array_script(
    allocation: Allocation, arguments: Sequence[str], tasks: list[int], limit: int, folder: str
) -> str:
    """Tasks beyond the site's limit share array elements."""
    size = min(len(tasks), limit)
    shares = " ".join(",".join(map(str, tasks[index::size])) for index in range(size))
    collect = shlex.join(
        [
            "--job-name=collect",
            "--time=30",
            *allocation.site_options(),
            f"--wrap={command(['collect', folder])}",
        ]
    )
    return (
        allocation.header([f"--array=0-{size - 1}", *allocation.restartable()])
        + (
            "# Run with bash, this script submits itself and a job that collects the results "
            "afterwards.\n"
        )
        + 'if [ -z "${SLURM_ARRAY_TASK_ID:-}" ]; then\n'
        + '    array=$(sbatch --parsable "$0") || exit\n'
        + f'    exec sbatch --dependency="afterany:${{array%%;*}}" {collect}\n'
        + "fi\n\n"
        + f"tasks=({shares})\n"
        + allocation.supervised(arguments, ' --task "${tasks[SLURM_ARRAY_TASK_ID]}"')
    )


def array_limit() -> int:
    """The site's MaxArraySize and max_array_tasks, if SLURM is here to ask."""
    if shutil.which("scontrol") is None or not _is_configured():
        return DEFAULT_ARRAY_LIMIT
    try:
        text = subprocess.run(
            ["scontrol", "show", "config"], capture_output=True, text=True, timeout=10
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return DEFAULT_ARRAY_LIMIT
    limits = [
        int(found) for found in re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", text)
    ]
    if 0 in limits:
        raise InputError("this site has job arrays turned off; run heom-mpi sweep in one job")
    return min(limits, default=DEFAULT_ARRAY_LIMIT)


def _is_configured() -> bool:
    """Without a configuration, scontrol would search the network for a controller."""
    places = ("/etc/slurm/slurm.conf", "/etc/slurm-llnl/slurm.conf", "/run/slurm/conf/slurm.conf")
    named = any(name in os.environ for name in ("SLURM_CONF", "SLURM_CONF_SERVER"))
    return named or any(map(os.path.exists, places))


def megabytes(bytes_per_rank: float) -> int:
    """Room for one rung more than is expected."""
    return 100 * math.ceil(2 * bytes_per_rank / 2**20 / 100)
