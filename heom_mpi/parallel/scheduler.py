"""Rank 0 leads and the other ranks serve, so that only one rank ever makes a decision.

The serving ranks wait for *orders*, which rank 0 broadcasts as tuples:

| Order                          | Every rank                                          |
|--------------------------------|-----------------------------------------------------|
| ("queue", group size, seconds) | takes tasks with its group, until none is left      |
| ("all", task, seconds)         | runs this task, unless one of them is asked to stop |
| ("call", task, seconds)        | runs this task in any case                          |
| ("return", value)              | leaves ``lead`` with this value                     |
| ("raise", error)               | leaves ``lead`` with this error                     |

The seconds are those left until the deadline.
"""

import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from heom_mpi import deadline
from heom_mpi.errors import HeomError, OutOfMemory, PartnerFailed, RankFailure, Stopped
from heom_mpi.parallel.queue import Queue, assignments
from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.shortage import with_memory_named
from heom_mpi.parallel.stopwatch import Stopwatch
from heom_mpi.parallel.tasks import Task, Value, Work, scheduled_by

PerRank = TypeVar("PerRank")
Finished = dict[int, tuple[Any, float]]  # the value and the seconds of tasks, by their numbers


class Scheduler(Generic[PerRank]):
    """Hands tasks to the ``worker`` of every rank. An error on any rank is raised on all of them.

    With ``timeout``, a failed rank waits only that many seconds for the others. On rank 0,
    ``longest`` has each stage's sum over the waves of their longest tasks' seconds.
    """

    def __init__(
        self, ranks: Ranks, worker: PerRank, watch: Stopwatch, timeout: float | None = None
    ) -> None:
        self.ranks = ranks
        self.worker = worker
        self.watch = watch
        self.timeout = timeout
        self.longest: dict[str, float] = defaultdict(float)

    @property
    def size(self) -> int:
        """Returns the number of ranks."""
        return self.ranks.size

    def lead(self, work: Callable[[], Value]) -> Value:
        """Returns the value of ``work`` on all ranks. Rank 0 runs it while the others serve."""
        if not self.ranks.is_root:
            return self._serve()
        try:
            with scheduled_by(self):
                value = work()
            self._order(("return", value))
        except RankFailure:
            raise
        except BaseException as error:
            failure = with_memory_named(error)
            self._order(("raise", _portable(failure)))
            raise failure  # noqa: B904 (it has its own cause)
        return value

    def run(self, work: Work[Value]) -> Value:
        """Returns the value of a piece of work, after carrying out each wave that it yields.

        Rank 0's own time after a wave counts for that wave's stage.
        """
        values: Any = None
        with self.watch(self.watch.stage):
            while True:
                try:
                    wave = work.send(values)
                except StopIteration as end:
                    return end.value
                if wave:
                    self.watch.switch(wave[0].stage)
                values = self._values_of(wave)

    def map(self, function: Callable[[Any], Value], pieces: Sequence[Any]) -> list[Value]:
        """Returns the function's value for each piece. Their time counts for the present stage."""
        stage = self.watch.stage
        return self._values_of(
            [Task(function=_without_worker, arguments=(function, p), stage=stage) for p in pieces]
        )

    def call(self, function: Callable[..., Value], *arguments: Any) -> list[Value]:
        """Returns ``function(worker, *arguments)`` of every rank, even after a request to stop."""
        task = Task(function=function, arguments=arguments, stage="other", group_size=None)
        return self._carry_out(self._order(("call", task, deadline.seconds_left())))

    def _values_of(self, wave: Sequence[Task]) -> list[Any]:
        """Returns the value of each task. Those for groups of one size share a queue."""
        values: dict[int, Any] = {}
        for size in dict.fromkeys(task.group_size for task in wave):
            numbers = [number for number, task in enumerate(wave) if task.group_size == size]
            tasks = [wave[number] for number in numbers]
            if size is None:
                orders = (("all", task, deadline.seconds_left()) for task in tasks)
                found = [self._carry_out(self._order(order)) for order in orders]
            else:
                found = self._through_queue(tasks, size)
            values.update(zip(numbers, found, strict=True))
        return [values[number] for number in range(len(wave))]

    def _through_queue(self, tasks: Sequence[Task], group_size: int) -> list[Any]:
        """Returns the value of each task. Rank 0 takes a lone task without any message."""
        if len(tasks) == 1 and group_size == 1:
            self.ranks.group(1).stop_if_asked()
            finished = {0: self._timed(tasks[0])}
        else:
            order = self._order(("queue", group_size, deadline.seconds_left()))
            by_rank = self._carry_out(order, Queue(self.ranks, group_size, tasks))
            finished = {number: done for of_rank in by_rank for number, done in of_rank.items()}
        slowest = max(finished, key=lambda number: finished[number][1])
        self.longest[tasks[slowest].stage] += finished[slowest][1]
        return [finished[number][0] for number in range(len(tasks))]

    def _timed(self, task: Task) -> tuple[Any, float]:
        """Returns the value and the seconds of a task from the queue."""
        group = self.ranks.group(task.group_size)
        started = self.watch.now()
        self.watch.tasks += 1
        with self.watch(task.stage, shared=True), scheduled_by(None):
            value = task.function(self.worker, *task.arguments)
            group.guard()
        seconds = self.watch.now() - started
        return (value if group.rank == 0 else None), seconds

    def _take_tasks(self, group_size: int, queue: Queue | None) -> Finished:
        """Returns what this rank has finished once the queue is empty.

        A request to stop is heard at the start of a wave or within a task, but not between two
        tasks. A task may answer it with part of its value, which a stop before the next task would
        lose.
        """
        with self._messages("scatter"):
            first = self.ranks.scatter(queue.first_assignments() if queue else None)
        finished = {}
        with self.watch("waiting", shared=True):
            self.ranks.group(group_size).stop_if_asked()
            for assignment in assignments(self.ranks, group_size, first, queue):
                finished[assignment.number] = self._timed(assignment.task)
        return finished if self.ranks.rank % group_size == 0 else {}

    def _serve(self) -> Any:
        """Returns rank 0's last value, after following all its orders."""
        while True:
            try:
                order = self._order(None)
            except OutOfMemory:  # rank 0 has it too, and decides what follows
                continue
            if order[0] == "return":
                return order[1]
            if order[0] == "raise":
                raise order[1]
            self._carry_out(order)

    def _order(self, order: Any) -> Any:
        """Returns rank 0's order on every rank."""
        with self._messages("waiting"):
            self.ranks.wait_for_all()
        with self._messages("broadcast"):
            return self.ranks.share(order)

    def _carry_out(self, order: Any, queue: Queue | None = None) -> list[Any]:
        """Returns on rank 0 what each rank has made of an order, or raises what one has met."""
        kind, content, seconds = order
        group_size = content if kind == "queue" else None
        for size in (None, group_size):  # all ranks make these together, before any can fail
            self.ranks.group(size)
        value = None
        failure = None
        with deadline.attending(queue.answer_requests if queue else None):
            try:
                with scheduled_by(None), deadline.within(seconds):
                    if kind == "queue":
                        value = self._take_tasks(content, queue)
                    else:
                        value = self._take_part(content, may_stop=kind == "all")
            except BaseException as error:  # also Ctrl-C, in a program that calls the library
                if self.ranks.size == 1 or isinstance(error, RankFailure):
                    raise
                failure = with_memory_named(error)
                if queue:
                    queue.cancel()
            self.ranks.conclude(group_size, failure is not None)
            is_urgent = failure is not None and not isinstance(failure, Stopped)
            with self.watch("waiting", shared=True):
                if not self.ranks.wait_for_all(self.timeout if is_urgent else None):
                    raise RankFailure(f"rank {self.ranks.rank} failed") from failure
        with self._messages("gather"):
            replies = self.ranks.gather((value, None if failure is None else _portable(failure)))
        errors = [error for _, error in replies if error is not None]
        if errors:
            if failure is not None:  # rank 0's own error goes first, and has its traceback
                errors.insert(0, failure)
            # A true error must not pass for a stop, nor hide behind its partner's report of it.
            raise min(errors, key=lambda e: (isinstance(e, PartnerFailed), isinstance(e, Stopped)))
        return [value for value, _ in replies]

    def _take_part(self, task: Task, may_stop: bool) -> Any:
        """Returns this rank's value of a task for all ranks."""
        with self.watch(task.stage, shared=True):
            if may_stop:
                self.ranks.group(None).stop_if_asked()
            return task.function(self.worker, *task.arguments)

    @contextmanager
    def _messages(self, stage: str) -> Iterator[None]:
        """Counts the context's time for a stage, and turns an error in it into a ``RankFailure``.

        A rank that fails within a message leaves the others waiting for the rest of it.
        """
        try:
            with self.watch(stage, shared=True):
                yield
        except OutOfMemory:  # all ranks have refused the message together
            raise
        except Exception as error:
            raise RankFailure(f"rank {self.ranks.rank} failed") from with_memory_named(error)


def _without_worker(_: object, function: Callable[[Any], Value], piece: Any) -> Value:
    """Returns ``function(piece)``, as the task of a function that needs no worker."""
    deadline.stop_if_late()
    return function(piece)


def _portable(error: BaseException) -> BaseException:
    """Returns the error itself if it can be sent to another rank, or else its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return HeomError(f"{type(error).__name__}: {error}")
    return error


def on_root(comm: Any, work: Callable[[], Value]) -> Value:
    """Returns on all ranks the value of ``work``, which rank 0 runs alone, or raises its error."""

    def alone() -> Value:
        with scheduled_by(None):
            return work()

    return Scheduler(Ranks(comm), None, Stopwatch()).lead(alone)
