"""How a reader tells the user what it has assumed or corrected."""

from collections.abc import Callable
from pathlib import Path

Notify = Callable[[str], None]  # shows or collects one notice


def about_file(path: Path, notify: Notify) -> Notify:
    """Returns a function that passes each notice on to ``notify``, with the file's name first."""
    return lambda notice: notify(f"{path}: {notice}")
