"""The one queue, from which groups of ranks take their next task as they come free."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.tasks import Task


@dataclass(frozen=True)
class Assignment:
    """A task with its place in the wave. If it ``is_last``, the queue is empty."""

    number: int
    task: Task
    is_last: bool


class Queue:
    """Rank 0's list of waiting tasks, longest first. A group is so many consecutive ranks.

    Rank 0 takes tasks too. It answers the others whenever its own task calls ``deadline.attend``.
    """

    def __init__(self, ranks: Ranks, group_size: int, tasks: Sequence[Task]) -> None:
        self._ranks = ranks
        self._group_size = group_size
        self._waiting = deque(sorted(enumerate(tasks), key=lambda pair: -pair[1].length))

    def first_assignments(self) -> list[Assignment | None]:
        """Returns each rank's first task, or None. Rank 0's is the shortest of the first tasks."""
        groups = self._ranks.size // self._group_size
        taken = [self._waiting.popleft() for _ in range(min(groups, len(self._waiting)))]
        first: list[Assignment | None] = [Assignment(*pair, not self._waiting) for pair in taken]
        first = first[::-1] + [None] * (groups - len(first))
        return [assignment for assignment in first for _ in range(self._group_size)]

    def hand_to(self, leader: int) -> Assignment | None:
        """Returns the next task, after sending it to the group whose first rank is ``leader``."""
        assignment = None
        if self._waiting:
            assignment = Assignment(*self._waiting.popleft(), not self._waiting)
        for rank in range(max(leader, 1), leader + self._group_size):
            self._ranks.send(assignment, rank)
        return assignment

    def answer_requests(self) -> None:
        """Gives a task to every group that has asked for one."""
        while (leader := self._ranks.next_request()) is not None:
            self.hand_to(leader)

    def cancel(self) -> None:
        """Drops the waiting tasks, so that the groups end after their present ones."""
        self._waiting.clear()


def assignments(
    ranks: Ranks, group_size: int, first: Assignment | None, queue: Queue | None
) -> Iterator[Assignment]:
    """Yields this rank's tasks in turn. Only rank 0 has the ``queue``."""
    assignment = first
    while assignment is not None:
        yield assignment
        if assignment.is_last:
            return
        if queue is not None:
            queue.answer_requests()
            assignment = queue.hand_to(0)
        else:
            assignment = ranks.receive(asks=ranks.rank % group_size == 0)
