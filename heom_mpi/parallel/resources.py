"""The memory and threads that a rank may use."""

import os
import resource
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from threadpoolctl import threadpool_limits

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def single_blas_thread() -> AbstractContextManager[object]:
    """One BLAS thread inside the context, unless the user has set a thread count."""
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return nullcontext()
    return threadpool_limits(1)


def node_memory() -> int:
    """Bytes that all ranks on this node share: the machine's, the cgroup's or the SLURM job's."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()]
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(name, "")).isdigit() else 0
        for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:
        limits.append(megabytes * 2**20)
    return min(limits)


def process_memory() -> float:
    """The address space that ``ulimit -v`` leaves to this process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit


def _cgroup_limits() -> list[int]:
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
    """This process's largest resident size so far, in bytes."""
    try:  # getrusage would include the size of the process that launched this one
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024
    except (OSError, IndexError):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
