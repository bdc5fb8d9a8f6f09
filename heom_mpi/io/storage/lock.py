"""One job per output, by a lock file that works on any shared file system."""

import contextlib
import json
import os
import secrets
import socket
import threading
import time
from pathlib import Path
from typing import Any

from heom_mpi.errors import HeomError, InputError
from heom_mpi.io.storage.files import remove_partials
from heom_mpi.parallel.processes import start_time
from heom_mpi.parallel.slurm_queries import has_ended

# Times in seconds.
HEARTBEAT = 10.0  # the holder touches its lock file this often
STALE_AFTER = 600.0  # a single call into PETSc can hold up the heartbeat for minutes
GRACE = 3.0  # the ranks of a killed launcher take a moment to die


class OutputLock:
    """A lock that a job holds while it may write ``path``. A dead job's lock is taken over."""

    def __init__(self, path: Path) -> None:
        self._output = path
        self._path = path.with_name(f"{path.name}.lock")
        self._owner = {
            "host": socket.gethostname(),
            # A container numbers its own processes.
            "namespace": os.stat("/proc/self/ns/pid").st_ino,
            "user": os.getuid(),
            "pid": os.getpid(),
            "started": start_time("self"),
            "job": os.environ.get("SLURM_JOB_ID"),
            "cluster": os.environ.get("SLURM_CLUSTER_NAME"),
            "restarts": os.environ.get("SLURM_RESTART_COUNT"),
            "token": secrets.token_hex(8),
        }
        self._released = threading.Event()

    def __enter__(self) -> "OutputLock":
        deadline = time.monotonic() + GRACE
        while not self._created():
            holder = self._holder()
            if self._is_stale(holder, overdue=time.monotonic() > deadline):
                self._path.unlink(missing_ok=True)
            elif holder and time.monotonic() > deadline:
                raise InputError(
                    f"{self._output}: process {holder.get('pid')} on "
                    f"{holder.get('host')} is writing "
                    f"it; if that job is gone, remove {self._path}"
                )
            time.sleep(0.05)
        remove_partials(self._output)
        threading.Thread(target=self._heartbeat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        """Ends the heartbeat, and removes the lock file unless another job has taken it over."""
        self._released.set()
        if self._holder() == self._owner:
            self._path.unlink(missing_ok=True)

    def verify(self) -> None:
        """Raises a ``HeomError`` if the lock is no longer this job's."""
        if self._holder() != self._owner:
            raise HeomError(f"{self._output}: another job has taken over this output")

    def _created(self) -> bool:
        """Creates the lock file, and returns False if it exists already."""
        try:
            with self._path.open("x") as file:
                json.dump(self._owner, file)
        except FileExistsError:
            return False
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}") from None
        return True

    def _holder(self) -> dict[str, Any]:
        """Returns what the lock file says of its job; nothing if it is absent or unreadable."""
        try:
            return dict(json.loads(self._path.read_text()))
        except (OSError, ValueError, TypeError):
            return {}

    def _is_stale(self, holder: dict[str, Any], overdue: bool) -> bool:
        """Returns whether the holder is gone. If nothing tells, its missing heartbeat does."""
        if not holder:  # its writer was killed before it could fill it
            return overdue
        mine = self._owner

        def shares(key: str) -> bool:
            """Returns whether the holder has this run's value. Older locks lack some keys."""
            return bool(holder.get(key, mine[key]) == mine[key])

        if mine["job"] and holder.get("job") == mine["job"] and not shares("restarts"):
            return True
        # A site may hide other users' processes and jobs, which would then seem to have ended.
        if shares("user") and shares("host") and shares("namespace"):
            started = start_time(holder.get("pid"))
            if started is None:
                return True
            if "started" in holder:
                return bool(started != holder["started"])
        is_askable = shares("user") and mine["cluster"] and holder.get("cluster") == mine["cluster"]
        if overdue and is_askable and has_ended(str(holder.get("job"))):
            return True
        with contextlib.suppress(OSError):
            return time.time() - self._path.stat().st_mtime > STALE_AFTER
        return False

    def _heartbeat(self) -> None:
        """Touches the lock file until it is released, so that others see that the job lives."""
        while not self._released.wait(HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(self._path)
