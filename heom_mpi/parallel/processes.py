"""What Linux says about a process, in the fields of /proc/PID/stat that proc(5) lists."""

from pathlib import Path

# The fields' numbers.
STATE = 3
TERMINAL = 7
START_TIME = 22


def start_time(pid: object) -> str | None:
    """Returns when a process started, in ticks since the boot, or None if it has ended.

    Process numbers are used again, so only this tells one process from a later one.
    """
    return None if _field(pid, STATE) == "Z" else _field(pid, START_TIME)


def has_terminal(pid: object) -> bool:
    """Returns whether a process exists, and has a controlling terminal."""
    return _field(pid, TERMINAL) not in (None, "0")


def _field(pid: object, number: int) -> str | None:
    """Returns one field of a process, or None if there is no such process."""
    try:
        line = Path(f"/proc/{pid}/stat").read_text(errors="replace")
    except (OSError, ValueError):
        return None
    after_name = line.rpartition(")")[2].split()  # the name may hold spaces and brackets
    return after_name[number - STATE]
