"""Whole-file writes and HDF5 access that need no file locking."""

import contextlib
import glob
import io
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import h5py

from heom_mpi.errors import HeomError, InputError
from heom_mpi.io.storage.integrity import CheckedFile, seal_of

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _partial(path: Path, token: str | None = None) -> Path:
    """Returns the hidden name under which ``path`` is written, before it takes its own."""
    return path.with_name(f".{path.name}.{token or secrets.token_hex(4)}.partial")


def remove_partials(path: Path) -> None:
    """Removes the half-written files that killed writers of ``path`` have left."""
    pattern = _partial(Path(glob.escape(path.name)), "?" * 8)
    for leftover in path.parent.glob(pattern.name):
        leftover.unlink(missing_ok=True)


def make_folder(folder: Path) -> None:
    """Makes a folder and its parents, unless they exist; a failure is an ``InputError``."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Writes a file so that a reader, or a crash, finds either the old one or the new one."""
    partial = _partial(path)
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise HeomError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_hdf5(path: Path, fill: Callable[[h5py.File], None]) -> None:
    """Writes a sealed file. It is built in memory, so that a full disk leaves nothing half done."""
    image = io.BytesIO()
    # From HDF5 1.8 on, groups and the headers of datasets have checksums of their own.
    with h5py.File(image, "w", libver=("v108", "v108")) as file:
        fill(file)
    image.seek(0, os.SEEK_END)
    image.write(seal_of(image.getbuffer()))
    write_atomically(path, image.getbuffer())


def is_hdf5(path: Path) -> bool:
    """Returns whether a file can be read and starts with the signature of HDF5."""
    try:
        with path.open("rb") as file:
            return file.read(8) == HDF5_SIGNATURE
    except (OSError, ValueError):
        return False


@contextlib.contextmanager
def reading_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yields an HDF5 file that is open for reading. Damage in it becomes an ``InputError``.

    The file is opened through Python, which keeps HDF5 from locking it.
    """
    try:
        handle = CheckedFile(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        with handle:
            handle.check_seal()
            with h5py.File(handle, "r") as file:
                yield file
    except HeomError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"{path}: is damaged, or not a file of this kind ({error})") from None


def require_no_input(output: Path, inputs: Iterable[Path]) -> None:
    """Raises an ``InputError`` if ``output`` is one of the ``inputs``, under any name or link."""
    for source in inputs:
        with contextlib.suppress(OSError):  # one of the two does not exist
            if output.samefile(source):
                raise InputError(
                    f"{output}: is the input {source} itself, which is never replaced; "
                    "choose another output"
                )


def require_writable(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Raises now, and not after the work, if an output cannot or must not be written.

    ``force`` allows an existing file to be replaced, unless it is one of the ``inputs``.
    """
    require_no_input(path, inputs)
    if path.is_dir():
        raise InputError(f"{path}: is a directory")
    if path.exists() and not force:
        raise InputError(f"{path}: exists; use --force to overwrite it")
    trial = _partial(path)
    try:
        trial.write_bytes(b"trial")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            trial.unlink()
