"""The memory and threads that a rank may use."""

import os
import resource
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path

from threadpoolctl import ThreadpoolController

from heom_mpi.parallel.slurm_queries import job_memory

# Each library obeys its own variable, and else OMP_NUM_THREADS. It ignores those of the others.
OWN_THREAD_VARIABLES = {
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
}
_SHARE: ContextVar[float] = ContextVar("share", default=1.0)


def single_blas_thread() -> AbstractContextManager[object]:
    """Returns a context in which each library has one thread, unless the user has set its count."""
    if os.environ.get("OMP_NUM_THREADS"):
        return nullcontext()
    libraries = ThreadpoolController()
    chosen = {name for name, variable in OWN_THREAD_VARIABLES.items() if os.environ.get(variable)}
    others = {library["internal_api"] for library in libraries.info()} - chosen
    return libraries.select(internal_api=list(others)).limit(limits=1)


def openblas_threads() -> int:
    """Returns the number of threads that OpenBLAS will start, if OMP_NUM_THREADS is set."""
    count = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ["OMP_NUM_THREADS"]
    return min(int(count), len(os.sched_getaffinity(0))) if count.isdecimal() else 1


@contextmanager
def share_of_node(share: float) -> Iterator[None]:
    """Leaves a run within the context only this share of the node, beside other runs."""
    token = _SHARE.set(share)
    try:
        yield
    finally:
        _SHARE.reset(token)


def node_memory() -> int:
    """Returns the bytes that a run's ranks on this node share: the machine's, cgroup's or job's."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()]
    if of_job := job_memory():
        limits.append(of_job)
    return int(_SHARE.get() * min(limits))


def process_memory() -> float:
    """Returns the bytes that this process may fill under ``ulimit -v``.

    That limit also counts what the libraries have mapped and never touch, about 0.3 GB.
    """
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
    return limit - (mapped - resident) * resource.getpagesize()


def _cgroup_limits() -> list[int]:
    """Returns the memory limits of this process's cgroup and its parents, in version 1 or 2."""
    limits = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            folder = Path("/sys/fs/cgroup", root, path.lstrip("/"))
            for file in (parent / name for parent in (folder, *folder.parents)):
                if controllers in ("", "memory") and file.exists():
                    limits += [int(text) for text in file.read_text().split() if text.isdigit()]
    except (OSError, ValueError):
        pass
    return limits


def peak_memory() -> int:
    """Returns this process's largest resident size so far, in bytes."""
    try:  # getrusage would include the size of the process that launched this one
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024
    except (OSError, IndexError):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
