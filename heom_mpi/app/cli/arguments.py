"""The commands and their options."""

import argparse
import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from heom_mpi._version import __version__
from heom_mpi.errors import InputError

EXIT_CODES_HELP = (
    "exit codes: 0 converged; 2 bad input; 3 not converged, results saved and marked so; "
    "75 stopped by a signal, resumable; 1 anything else"
)
SOLVING_COMMANDS = ("run", "sweep")  # these work on all ranks
MOST_RANKS = 1_000_000
LARGEST_COUNT = 1_000_000_000  # of any other option; its command may set a lower limit
PETSC_PREFIXES = ("-ksp_", "-pc_", "-sub_", "-fallback_", "-mat_", "-log_", "-options_")
NEGATIVE_NUMBER = re.compile(r"-\.?\d")  # how one starts


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises ``InputError``, and reads -1e-3 as a number."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = NEGATIVE_NUMBER  # before Python 3.14, -1e-3 is an option

    def error(self, message: str) -> NoReturn:
        """Raises an ``InputError`` where argparse would print the usage on every rank, and exit."""
        raise InputError(f"{message}; see {self.prog} --help")


def _whole_number(largest: int) -> Callable[[str], int]:
    """Returns an argument type that accepts the whole numbers from 1 to ``largest``."""

    def number(text: str) -> int:
        if not (text.isdecimal() and 1 <= float(text) <= largest):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a positive whole number of at most {largest:,}"
            )
        return int(text)

    return number


def _finite(text: str) -> float:
    """Returns the number that the text spells, which may be neither infinite nor NaN."""
    with suppress(ValueError):
        value = float(text)
        if math.isfinite(value):
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


_ranks = _whole_number(MOST_RANKS)
_positive = _whole_number(LARGEST_COUNT)


def parse(words: list[str]) -> argparse.Namespace:
    """Returns the parsed command line. PETSc's options are appended to PETSC_OPTIONS instead."""
    own, petsc = _split_off_petsc(words)
    if petsc:
        os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *petsc])
    return _parser().parse_args(own)


def _split_off_petsc(words: list[str]) -> tuple[list[str], list[str]]:
    """Returns our own words, and PETSc's options with their values, quoted as PETSc reads them.

    Only run and sweep take such options. The word after one is its value, unless it is another
    option or a config.
    """
    own: list[str] = []
    petsc: list[str] = []
    follows_petsc_option = False
    for word in words:
        is_petsc_option = word.startswith(PETSC_PREFIXES) and words[0] in SOLVING_COMMANDS
        is_option = word.startswith("-") and not NEGATIVE_NUMBER.match(word)
        is_value = follows_petsc_option and not is_option and not word.endswith(".toml")
        if is_petsc_option or is_value:
            petsc.append(f'"{word}"' if " " in word else word)
        else:
            own.append(word)
        follows_petsc_option = is_petsc_option
    return own, petsc


def _parser() -> argparse.ArgumentParser:
    """Returns the parser of all commands, which --help lists in the order in which they come."""
    parser = _Parser(
        prog="heom-mpi",
        description=(
            "Real-frequency spectra of quantum impurities and Hubbard models, by HEOM and DMFT."
        ),
        epilog="Start with: heom-mpi example bethe > bethe.toml && heom-mpi run bethe.toml",
    )
    parser.add_argument("--version", action="version", version=f"heom-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_solving_commands(commands)
    _add_result_commands(commands)
    _add_batch_commands(commands)
    dcore = _add_command(
        commands, "dcore", "dcore_command.dcore", "run DCore with this solver, named heom-mpi there"
    )
    dcore.add_argument("inputs", type=Path, nargs="+", metavar="INPUT.ini", help="DCore's input")
    dcore.add_argument(
        "--np", type=_ranks, metavar="N", help="ranks; default: those of mpirun, or 1"
    )
    example = _add_command(
        commands, "example", "setup_commands.example", "print a shipped config, or list them"
    )
    example.add_argument("name", nargs="?", metavar="NAME")
    _add_command(
        commands, "doctor", "setup_commands.doctor", "report MPI, PETSc, threads and memory"
    )
    return parser


def _add_command(
    commands: Any, name: str, handler: str, summary: str, epilog: str | None = None
) -> Any:
    """Returns the parser of a new command.

    ``handler`` names its function as "module.function" in this folder. It is text, so that only the
    chosen command's module is imported, and NumPy only after its threads are set.
    """
    description = f"{summary[0].upper()}{summary[1:]}."
    command = commands.add_parser(
        name, help=summary, description=description, epilog=epilog, allow_abbrev=False
    )
    command.set_defaults(handler=handler)
    return command


def _add_config_options(command: Any) -> None:
    """Gives a command the argument CONFIG, and the option --set."""
    command.add_argument("config", type=Path, metavar="CONFIG", help="a TOML config")
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="override a key; may be repeated",
    )


def _add_window(command: Any, meaning: str) -> None:
    """Gives a command the option --window, with its own help."""
    command.add_argument("--window", type=_finite, nargs=2, metavar=("MIN", "MAX"), help=meaning)


def _add_solving_commands(commands: Any) -> None:
    """Adds run, check, sweep and collect."""
    epilog = f"PETSc options such as -ksp_type gmres may follow. {EXIT_CODES_HELP}"
    run = _add_command(
        commands, "run", "run_command.run", "solve a config and write its result", epilog
    )
    _add_config_options(run)
    run.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT.h5",
        help="default: the config's name with .h5, here",
    )
    if_output_exists = run.add_mutually_exclusive_group()
    if_output_exists.add_argument(
        "--resume", action="store_true", help="go on from the output's checkpoint, if there is one"
    )
    if_output_exists.add_argument(
        "--force", action="store_true", help="overwrite an existing output"
    )

    check = _add_command(
        commands,
        "check",
        "setup_commands.check",
        "validate a config, and print its size and memory",
    )
    _add_config_options(check)
    check.add_argument(
        "-n", "--ranks", type=_ranks, default=1, help="ranks on this machine (default: 1)"
    )

    sweep = _add_command(
        commands,
        "sweep",
        "sweep_command.sweep",
        "run the points of a config's [sweep] table",
        epilog,
    )
    _add_config_options(sweep)
    sweep.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the points"
    )
    sweep.add_argument(
        "--task",
        metavar="N",
        help="such as 3, 0,4-6 or 2-:8 (every eighth from 2); default: SLURM_ARRAY_TASK_ID, or all",
    )
    sweep.add_argument(
        "--force", action="store_true", help="start finished and damaged points afresh"
    )

    for command in (run, sweep):
        command.add_argument(
            "--stop-file", type=Path, metavar="PATH", help="save and stop once this file exists"
        )
        command.add_argument(
            "-v", "--verbose", action="store_true", help="print each decision, with its reason"
        )

    collect = _add_command(
        commands,
        "collect",
        "collect_command.collect",
        "join a sweep into DIR/sweep.h5 and DIR/sweep.csv",
    )
    collect.add_argument("folder", type=Path, metavar="DIR", help="the sweep's folder")


def _add_result_commands(commands: Any) -> None:
    """Adds show, plot, export, transport and bands, which all read a result."""
    show = _add_command(
        commands, "show", "result_commands.show", "print a result's observables, errors and checks"
    )
    plot = _add_command(
        commands, "plot", "result_commands.plot", "draw a result, or a sweep's folder"
    )
    export = _add_command(
        commands, "export", "result_commands.export", "write G, Sigma and Delta for other programs"
    )
    transport = _add_command(
        commands,
        "transport",
        "lattice_commands.transport",
        "resistivity, thermopower, Hall effect and optics",
    )
    bands = _add_command(
        commands, "bands", "lattice_commands.bands", "draw A(k, w) and the Fermi surface"
    )
    for command in (show, plot, export, transport, bands):
        command.add_argument("result", type=Path, metavar="OUT.h5", help="a result file")
    for command in (show, transport):
        command.add_argument("--json", action="store_true", help="print JSON")
    plot.add_argument(
        "-o", "--output", type=Path, metavar="FIG.png", help="png, pdf or svg; default: OUT.png"
    )
    plot.add_argument(
        "--quantity", action="append", metavar="COLUMN", help="of a sweep's table; may be repeated"
    )
    plot.add_argument(
        "--map", action="store_true", help="draw a sweep over two keys as a colour map"
    )
    plot.add_argument(
        "--x", metavar="KEY", help="a sweep's horizontal axis: a swept key, or a column"
    )
    _add_window(plot, "the frequencies to draw; or the times, if there is no spectrum")
    plot.add_argument(
        "--log", action="store_true", help="make that axis logarithmic, and a sweep's too"
    )
    export.add_argument("--site", type=int, metavar="N", help="of a cell, from 1 (default: 1)")
    bands.add_argument(
        "--weights", type=int, nargs="+", metavar="N", help="only these Wannier functions, from 1"
    )
    export.add_argument("--format", choices=("text", "triqs"), default="text", help="default: text")
    export.add_argument(
        "-o", "--output", type=Path, required=True, metavar="PATH", help="the file to write"
    )
    export.add_argument(
        "--matsubara", action="store_true", help="text: the Matsubara axis instead of the real one"
    )
    export.add_argument(
        "--dynamics", action="store_true", help="text: the transient, even if there is a G too"
    )
    _add_window(export, "triqs: the even real mesh")
    export.add_argument(
        "--points", type=_positive, help="triqs: its size (default: 8001, or more for a wide bath)"
    )
    export.add_argument(
        "--n-iw",
        type=_positive,
        metavar="N",
        help="triqs: the number of positive Matsubara frequencies (default: 1025, as in DFTTools)",
    )
    transport.add_argument(
        "-o", "--output", type=Path, metavar="FIG.png", help="the figure; the table gets .dat"
    )
    transport.add_argument(
        "--direction", choices=("x", "y", "z"), help="Cartesian; default: the first with hopping"
    )
    transport.add_argument(
        "--hall", action="store_true", help="add the Hall coefficient of bands that hopping mixes"
    )
    bands.add_argument(
        "-o", "--output", type=Path, metavar="FIG.png", help="default: OUT-bands.png; tables: .dat"
    )
    bands.add_argument(
        "--path", metavar="CORNERS", help='such as "G 0 0 0, X 1/2 0 0", in reciprocal vectors'
    )
    _add_window(bands, "default: the whole spectrum")
    bands.add_argument(
        "--broadening",
        type=_finite,
        metavar="ETA",
        help="a peak's least half-width; default: a pixel",
    )
    for command in (transport, bands):
        command.add_argument(
            "--cell",
            nargs="+",
            metavar="X",
            help="the lattice vectors in Å: nine numbers, or the three edges of a box, or one",
        )
    for command in (export, transport, bands):
        command.add_argument("--force", action="store_true", help="overwrite an existing data file")


def _add_batch_commands(commands: Any) -> None:
    """Adds slurm, launcher, saved and scaling."""
    slurm = _add_command(
        commands, "slurm", "batch_commands.slurm", "write a SLURM script; an array, for a sweep"
    )
    _add_config_options(slurm)
    slurm.add_argument("-o", "--output", type=Path, metavar="SCRIPT", help="default: print it")
    slurm.add_argument(
        "--results",
        type=Path,
        metavar="PATH",
        help="the result, or a sweep's folder; default: as the config, here",
    )
    slurm.add_argument("-n", "--ranks", type=_ranks, default=2, help="per job (default: 2)")
    slurm.add_argument("--task", metavar="LIST", help="only these tasks of a sweep, such as 0,4-6")
    slurm.add_argument(
        "--max-array",
        type=_positive,
        metavar="N",
        help="the site's array limit; default: ask SLURM",
    )
    slurm.add_argument(
        "--launcher", choices=("srun", "mpirun"), help="default: the first that works in the job"
    )
    slurm.add_argument("--mpi", metavar="TYPE", help="srun's MPI plugin, such as pmix")
    launcher = _add_command(
        commands,
        "launcher",
        "batch_commands.launcher",
        "in a SLURM job, print a launcher that works",
    )
    launcher.add_argument("only", nargs="?", choices=("srun", "mpirun"), help="default: either")
    saved = _add_command(
        commands, "saved", "batch_commands.saved", "print a checksum of a run's saved work"
    )
    saved.add_argument("output", type=Path, metavar="PATH", help="a result, or a sweep's folder")
    saved.add_argument("--task", metavar="LIST", help="only these tasks of a sweep")

    scaling = _add_command(
        commands, "scaling", "batch_commands.scaling", "run a strong and a weak scaling study"
    )
    _add_config_options(scaling)
    scaling.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="for runs, table and plot"
    )
    scaling.add_argument(
        "--ranks", default="1,2", metavar="LIST", help="rank counts (default: 1,2)"
    )
    scaling.add_argument(
        "--slurm", action="store_true", help="submit the study as one job, and wait for it"
    )
    scaling.add_argument(
        "--simulate",
        action="store_true",
        help="run more ranks than there are cores, and add up the critical path of their CPU times",
    )
    scaling.add_argument(
        "--launcher", choices=("srun", "mpirun"), default="mpirun", help="default: mpirun"
    )
    for command in (slurm, scaling):
        command.add_argument("--ranks-per-node", type=_ranks, metavar="N", help="for SLURM")
        command.add_argument(
            "--time", default="04:00:00", help="SLURM's time limit (default: 04:00:00)"
        )
        command.add_argument("--partition", help="for SLURM")
        command.add_argument("--account", help="for SLURM")
        command.add_argument("--force", action="store_true", help="overwrite existing output")
