"""One job per output, by a lock file that works on any shared file system."""

import contextlib
import json
import os
import secrets
import socket
import subprocess
import threading
import time
from pathlib import Path
from typing import Any

from heom_mpi.errors import HeomError, InputError
from heom_mpi.storage.files import remove_partials

HEARTBEAT = 10.0
STALE_AFTER = 600.0  # a single call into PETSc can hold up the heartbeat for minutes
SLURM_PATIENCE = 30.0
ALIVE = "RUNNING,SUSPENDED,STOPPED,COMPLETING,CONFIGURING,RESIZING,SIGNALING"
GRACE = 3.0  # the ranks of a killed launcher take a moment to die


class OutputLock:
    """Held while a job may write ``path``. The lock of a job that died is taken over."""

    def __init__(self, path: Path) -> None:
        self._output, self._path = path, path.with_name(f"{path.name}.lock")
        self._owner = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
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
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        self._released.set()
        if self._holder() == self._owner:
            self._path.unlink(missing_ok=True)

    def verify(self) -> None:
        if self._holder() != self._owner:
            raise HeomError(f"{self._output}: another job has taken over this output")

    def _created(self) -> bool:
        try:
            with self._path.open("x") as file:
                json.dump(self._owner, file)
        except FileExistsError:
            return False
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}") from None
        return True

    def _holder(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._path.read_text()))
        except (OSError, ValueError, TypeError):
            return {}

    def _is_stale(self, holder: dict[str, Any], overdue: bool) -> bool:
        if not holder:  # its writer was killed before it could fill it
            return overdue
        mine = self._owner
        if (
            mine["job"]
            and holder.get("job") == mine["job"]
            and holder.get("restarts") != mine["restarts"]
        ):
            return True
        if holder.get("host") == mine["host"]:
            return not _is_running(int(holder.get("pid", 0)))
        if (
            overdue
            and mine["cluster"]
            and holder.get("cluster") == mine["cluster"]
            and _has_ended(str(holder.get("job")))
        ):
            return True
        with contextlib.suppress(OSError):
            return time.time() - self._path.stat().st_mtime > STALE_AFTER
        return False

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(self._path)


def _has_ended(job: str) -> bool:
    """Whether SLURM says so. In time it forgets a job that has ended."""
    try:
        words = ["squeue", "--noheader", f"--jobs={int(job)}", f"--states={ALIVE}"]
        done = subprocess.run(words, capture_output=True, text=True, timeout=SLURM_PATIENCE)
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return False
    return not done.stdout.strip() if done.returncode == 0 else "Invalid job id" in done.stderr


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    with contextlib.suppress(OSError):  # a zombie still has its number
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return True
