"""Notice damage in an HDF5 file, before the library can act on it.

A file that we write ends in a seal: a checksum of its bytes. HDF5 ignores what follows its own
end, and cuts that off whenever it opens the file for writing. So a file that a user has added to
has no seal, like one of an older release, and is left to the checksums of its datasets.
"""

import io
import os
import struct
import zlib
from typing import Any

import h5py
import numpy as np

SEAL_MARK = b"heom-mpi crc32 "
SEAL_BYTES = len(SEAL_MARK) + 8
CHECKSUM = "crc32"  # the attribute of a dataset
SCALAR = h5py.h5s.create(h5py.h5s.SCALAR)  # the shape of that attribute
BLOCK_BYTES = 2**22
# The seal leaves out the superblock, which has a checksum of its own, and changes while a program
# holds the file open for writing.
SUPERBLOCK_BYTES = 48
# A "global heap" holds strings. See "Disk Format: Level 1E" of the HDF5 File Format Specification.
HEAP_SIGNATURE = b"GCOL\x01"
HEAP_HEADER = struct.Struct("<H6xQ")  # of an object in the heap: its index and its length


def seal_of(image: bytes | memoryview) -> bytes:
    """Returns the bytes to append to a file's ``image``."""
    return b"%b%08x" % (SEAL_MARK, zlib.crc32(image[SUPERBLOCK_BYTES:]))


class CheckedFile(io.FileIO):
    """A file for h5py to read. Damage raises a ``ValueError`` before HDF5 gets to see it."""

    def check_seal(self) -> None:
        """Raises unless the bytes match the file's seal, if it has one."""
        end = max(os.fstat(self.fileno()).st_size - SEAL_BYTES, 0)
        seal = os.pread(self.fileno(), SEAL_BYTES, end)
        if not seal.startswith(SEAL_MARK):
            return
        checksum = 0
        for start in range(SUPERBLOCK_BYTES, end, BLOCK_BYTES):
            block = os.pread(self.fileno(), min(BLOCK_BYTES, end - start), start)
            checksum = zlib.crc32(block, checksum)
        if seal != b"%b%08x" % (SEAL_MARK, checksum):
            raise ValueError("its bytes do not match its checksum")

    def readinto(self, buffer: Any) -> int:
        """Returns the number of bytes read, after checking any heap that starts with them."""
        start = self.tell()
        count = super().readinto(buffer) or 0
        if bytes(buffer[: len(HEAP_SIGNATURE)]) == HEAP_SIGNATURE:
            self._check_heap(start)
        return count

    def _check_heap(self, start: int) -> None:
        """Raises unless the heap's objects fill it. HDF5 loops for ever on one of size zero."""
        header = HEAP_HEADER.size
        size = int.from_bytes(os.pread(self.fileno(), 8, start + 8), "little")
        if start + size > os.fstat(self.fileno()).st_size:
            raise ValueError("a heap of strings ends outside the file")
        heap = os.pread(self.fileno(), size, start)
        position = header
        while position + header <= size:
            index, length = HEAP_HEADER.unpack_from(heap, position)
            # Object 0 is the free space, whose length includes its header. Others are padded to 8.
            step = length if index == 0 else header + length + -length % 8
            if not header <= step <= size - position:
                raise ValueError("a heap of strings is broken")
            position += step


def checksum_of(value: Any) -> int:
    """Returns the CRC-32 of an array's or a string's shape and values."""
    array = np.asarray(value)
    if array.dtype.kind in "UO":
        content: Any = "\0".join(array.ravel()).encode()
    else:
        content = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return zlib.crc32(content, zlib.crc32(repr(array.shape).encode()))


def add_checksum(dataset: h5py.h5d.DatasetID, value: Any) -> None:
    """Gives a dataset the checksum of its value, in half the time that ``attrs`` would take."""
    attribute = h5py.h5a.create(dataset, CHECKSUM.encode(), h5py.h5t.STD_U32LE, SCALAR)
    attribute.write(np.array(checksum_of(value), dtype=np.uint32), h5py.h5t.NATIVE_UINT32)


def checked_value(dataset: h5py.Dataset) -> Any:
    """Returns a dataset's value, or raises a ``ValueError`` if it is damaged."""
    # HDF5 converts numbers of any layout, and may then write out of bounds.
    has_numbers = dataset.dtype.kind in "ifc" or dataset.dtype.names == ("r", "i")
    if has_numbers and dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype, logical=True):
        raise ValueError(f"the numbers in {dataset.name} are of no usual type")
    if dataset.fletcher32 and dataset.compression is None and dataset.size:
        # HDF5 crashes on a chunk that is shorter than its checksum, and reads a lost one as zeros.
        first = dataset.id.get_chunk_info_by_coord((0,) * dataset.ndim)
        if first.filter_mask or first.size <= np.prod(dataset.chunks) * dataset.dtype.itemsize:
            raise ValueError(f"the values of {dataset.name} are lost")
    value = dataset.asstr()[()] if h5py.check_string_dtype(dataset.dtype) else dataset[()]
    if CHECKSUM in dataset.attrs and dataset.attrs[CHECKSUM] != checksum_of(value):
        raise ValueError(
            f"{dataset.name} does not match its checksum; if you have changed it on purpose, "
            f"delete its attribute {CHECKSUM}"
        )
    return value.item() if isinstance(value, np.generic) else value
