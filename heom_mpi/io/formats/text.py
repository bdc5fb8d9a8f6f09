"""Read a text file however it was saved. All text input passes through here."""

from pathlib import Path

import chardet

from heom_mpi.errors import InputError

# Numbers and keys are ASCII, which all legacy code pages share, so that of Windows stands for them.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_text(path: Path, most_bytes: int) -> str:
    """Returns the file's text, with every kind of line end turned into a newline."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(raw) > most_bytes:
        raise InputError(f"{path}: is larger than the limit of {most_bytes // 2**20} MiB")
    encoding = chardet.detect(raw, include_encodings=ENCODINGS)["encoding"]
    text = None if encoding is None else raw.decode(encoding, errors="replace")
    if text is None or "\0" in text:
        raise InputError(f"{path}: is not a text file")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")
