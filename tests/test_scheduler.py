"""The scheduler, with tasks that solve nothing. Events order them, and never the clock."""

import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.commands import command, needs_mpi, write

from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.scheduler import Scheduler
from heom_mpi.parallel.stopwatch import Stopwatch
from heom_mpi.parallel.tasks import Task, together

# A task's worker is the rank's ``Ranks``. ``wave`` returns the values of one wave on all ranks.
PRELUDE = """
import time
from pathlib import Path
from mpi4py import MPI
from heom_mpi import deadline
from heom_mpi.errors import Stopped
from heom_mpi.parallel.ranks import Ranks
from heom_mpi.parallel.scheduler import Scheduler
from heom_mpi.parallel.stopwatch import Stopwatch
from heom_mpi.parallel.tasks import Task

stops = []
ranks = Ranks(MPI.COMM_WORLD, guarded=True, must_stop=lambda: bool(stops))
scheduler = Scheduler(ranks, ranks, Stopwatch())

def wave(function, pieces, size=1):
    def work():
        keys = dict(function=function, stage="test", group_size=size)
        return (yield [Task(arguments=(piece,), **keys) for piece in pieces])
    return scheduler.lead(lambda: scheduler.run(work()))
"""


def on_ranks(count, script):
    program = [sys.executable, "-m", "mpi4py", write("a.py", PRELUDE + script)]
    assert command(program=program, ranks=count, timeout=90).stdout.count("done") == count


@given(st.lists(st.lists(st.lists(st.sampled_from([1, None]), max_size=3), max_size=4), max_size=4))
def test_work_that_advances_together_gets_its_own_values_in_the_fewest_waves_of_solves(sizes):
    """The tasks differ in their group sizes. A task's value is the task itself."""

    def work(plan):
        answers = []
        for wave in plan:
            answers.append((yield wave))
        return answers

    def solves_among(waves):
        return [wave for wave in waves if any(task.group_size for task in wave)]

    plans = [
        [[Task(function=print, stage="test", group_size=size) for size in wave] for wave in plan]
        for plan in sizes
    ]
    joined, waves = together(map(work, plans)), []
    with pytest.raises(StopIteration) as end:
        waves.append(next(joined))
        while True:
            waves.append(joined.send(waves[-1]))
    assert end.value.value == plans
    solves = [solves_among(plan) for plan in plans]
    for step, wave in enumerate(solves_among(waves)):
        assert wave == [task for plan in solves if step < len(plan) for task in plan[step]]
    assert len(solves_among(waves)) == max(map(len, solves), default=0)


def test_the_time_outside_tasks_is_serial_and_each_wave_has_a_longest_task():
    clock = [0.0]

    def spend(_, seconds):
        clock[0] += seconds

    def work():
        for lengths in ([1, 4, 2], [8]):
            yield [Task(function=spend, arguments=(n,), stage="solves") for n in lengths]
            spend(None, 100)

    scheduler = Scheduler(Ranks(), None, Stopwatch(lambda: clock[0]))
    scheduler.run(work())
    assert scheduler.watch.serial["solves"] == 200 and scheduler.watch.seconds["solves"] == 215
    assert scheduler.longest == {"solves": 12} and scheduler.watch.tasks == 4


@needs_mpi
def test_tasks_are_handed_out_as_ranks_come_free():
    """One task ends only after all others. Shares that were fixed in advance would never end."""
    script = """
def task(ranks, piece):
    long, number = piece
    while number == long and len(list(Path().glob(f"{long}-*"))) < 9:
        deadline.stop_if_late()  # as every long loop does
        time.sleep(0.001)
    Path(f"{long}-{number}").touch()
    return ranks.rank

for long, its_rank in ((0, 1), (1, 0)):
    takers = wave(task, [(long, number) for number in range(10)])
    assert takers.pop(long) == its_rank and set(takers) == {1 - its_rank}
print("done")
"""
    on_ranks(2, script)


@needs_mpi
def test_an_error_or_a_stop_on_any_rank_reaches_all_and_the_next_wave_works():
    script = """
def task(ranks, piece):
    size, culprit, error, number = piece
    if ranks.rank == culprit:
        raise error("planted")
    if size is None:  # the others wait in groups of two kinds
        ranks.group(2).sum(1)
    return number * int(ranks.group(size).sum(1))

def raised(*arguments):
    try:
        wave(*arguments)
    except BaseException as error:
        return type(error)

for size in (1, 2, 3, 6, None):
    def pieces(culprit, error=None, count=9):
        return [(size, culprit, error, number) for number in range(count)]
    for count in (1, 9):
        expected = [number * size if size else [number * 6] * 6 for number in range(count)]
        assert wave(task, pieces(None, count=count), size) == expected
    for culprit, error in ((0, ValueError), (1, KeyboardInterrupt), (5, ValueError)):
        assert raised(task, pieces(culprit, error), size) is error
        stops[:] = [True] if ranks.rank == culprit else []
        assert raised(task, pieces(None), size) is Stopped
        stops.clear()
    assert wave(task, pieces(None), size) == expected
print("done")
"""
    on_ranks(6, script)


@needs_mpi
def test_a_simulated_task_starts_no_sooner_than_rank_0_has_sent_it():
    """The clock is faked. Rank 0 works 10 s without a pause, so rank 1's second task ends at 17."""
    script = """
used = [0.0]
time.thread_time = lambda: used[0]
from heom_mpi.parallel.simulation import ClockedComm
comm = ClockedComm(MPI.COMM_WORLD)
ranks = Ranks(comm)
scheduler = Scheduler(ranks, ranks, Stopwatch(lambda: comm.clock.seconds))

def task(ranks, seconds):
    used[0] += seconds
    while ranks.is_root and not ranks.group(None).comm.iprobe():  # until rank 1 has asked
        time.sleep(0.001)
    return ranks.rank

assert wave(task, [1, 10, 7]) == [1, 0, 1]
assert 17 < comm.clock.seconds < 17.01
print("done")
"""
    on_ranks(2, script)
