"""Divide the ranks of one node into teams, which carry out whole runs side by side.

Runs need no messages between them, and so gain more from a rank than the tasks of one run do. A
team's first rank leads its own run, and cannot hand out work meanwhile. So the teams claim their
work through a temporary folder, in which only one of them can make a given entry.
"""

import socket
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heom_mpi.parallel import resources
from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.scheduler import Scheduler, on_root
from heom_mpi.parallel.stopwatch import Stopwatch
from heom_mpi.parallel.tasks import Value


@dataclass(frozen=True)
class Team:
    """The ranks of the communicator ``comm``, and the ``folder`` that all teams share."""

    comm: Any
    folder: Path

    @property
    def stop_file(self) -> Path:
        """Returns the file that appears once any team has failed, or was stopped."""
        return self.folder / "stop"

    def claimed(self, numbers: Iterable[int]) -> Iterator[int]:
        """Yields those of the numbers that this team reaches before any other."""
        waiting = iter(numbers)

        def claim_next() -> int | None:
            for number in waiting:
                with suppress(FileExistsError):
                    (self.folder / str(number)).mkdir()
                    return number
            return None

        while (number := on_root(self.comm, claim_next)) is not None:
            yield number


def in_teams(
    comm: Any, count: int, work: Callable[[Team], Value], files: Sequence[Path], timeout: float
) -> list[Value] | None:
    """Returns on all ranks the value of ``work`` for each of so many teams, or raises its error.

    It returns None, with nothing done, unless the ranks are on one node and all see the ``files``.
    A team that has failed waits ``timeout`` seconds for the others to stop.
    """
    ranks = Ranks(comm)
    scheduler = Scheduler(ranks, (comm, work), Stopwatch(), timeout)

    def lead() -> list[Value] | None:
        with tempfile.TemporaryDirectory(prefix="heom-mpi-") as name:
            folder = Path(name)
            if not all(scheduler.call(_is_beside, socket.gethostname(), [folder, *files])):
                return None
            return [value for own in scheduler.call(_in_team, count, folder) for value in own]

    values = scheduler.lead(lead)
    ranks.free()
    return values


def _is_beside(_: object, host: str, files: Sequence[Path]) -> bool:
    """Returns whether this rank runs on that host, and sees the files."""
    return socket.gethostname() == host and all(path.exists() for path in files)


def _in_team(worker: tuple[Any, Callable[[Team], Value]], count: int, folder: Path) -> list[Value]:
    """Returns a list with its team's value on a team's first rank, and an empty one elsewhere."""
    comm, work = worker
    team = Team(comm.Split(comm.rank * count // comm.size, comm.rank), folder)
    try:
        with resources.share_of_node(team.comm.size / comm.size):
            value = work(team)
    except BaseException:
        team.stop_file.touch()
        raise
    is_first = team.comm.rank == 0
    team.comm.Free()
    return [value] if is_first else []
