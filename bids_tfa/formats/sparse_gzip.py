"""A gzip file of masked float32 volumes that is written and read without (de)compression.

Cleaned signals are noise to a compressor: it spends its time on them and gains a twentieth. Deflate
(RFC 1951) may also store bytes as they are. So each stretch of voxels in the mask is a stored
block, and only the zeros between stretches are compressed. Every volume then has the same layout,
which the mask alone gives, and its values are copied straight in and out.

Any gzip reader opens the file. An extra field in its header (RFC 1952), which they skip, holds a
checksum of the layout and one of the volumes as they lie in the file.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from isal.isal_zlib import crc32

from bids_tfa.runtime.atomic import replacing
from bids_tfa.runtime.compiled import kernel

MOST_OVERHEAD = 0.15  # of the values' size; a ragged mask costs more, and is better compressed
LONGEST_BLOCK = 16383  # values; a stored block holds under 64 KiB
_START = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff" + struct.pack("<H2sH", 12, b"TF", 8)
_CHECKSUMS = struct.Struct("<II")
_STORED, _VALUES, _VOLUME = range(3)
_LAST_BLOCK = b"\x01\0\0\xff\xff"


@dataclass(frozen=True, eq=False)
class Layout:
    """One volume as it lies in the file."""

    inside: np.ndarray  # (all voxels,) bool, in the volume's own order
    blank: np.ndarray  # uint8, with zeros in place of the values
    stretches: np.ndarray  # (n, 4) bytes: start here, among the values and in the volume; size

    @classmethod
    def of(cls, inside: np.ndarray) -> "Layout | None":
        """Lay out a flat mask, unless its stretches are too short for that to pay."""
        edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).tolist()
        heads, stretches, done, at, n_bytes = [], [], 0, 0, 0
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            for first in range(start, stop, LONGEST_BLOCK):
                size = 4 * min(LONGEST_BLOCK, stop - first)
                head = _head(4 * first - done, size)
                heads += [head, bytes(size)]
                stretches.append((at + len(head), n_bytes, 4 * first, size))
                done, at, n_bytes = 4 * first + size, at + len(head) + size, n_bytes + size
        blank = b"".join([*heads, _head(4 * inside.size - done, 0)])
        if len(blank) > (1 + MOST_OVERHEAD) * n_bytes:
            return None
        return cls(inside, np.frombuffer(blank, np.uint8), np.array(stretches))

    @property
    def checksum(self) -> int:
        return int(crc32(self.blank.data, crc32(np.packbits(self.inside).data)))


def write(path: Path, header: bytes, rows: Iterable[np.ndarray], layout: Layout) -> None:
    """Write ``header``, and then a volume for each row of values in the mask, atomically."""
    volume, stored = np.zeros(layout.inside.size, np.float32), layout.blank.copy()
    values = np.empty(np.count_nonzero(layout.inside), np.float32)
    whole, own, size = crc32(header), 0, len(header)
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(_START + _CHECKSUMS.pack(0, 0) + _head(0, len(header)) + header)
        for row in rows:
            values[:] = row
            _copy(layout.stretches, values.view(np.uint8), _VALUES, stored, _STORED)
            _copy(layout.stretches, values.view(np.uint8), _VALUES, volume.view(np.uint8), _VOLUME)
            whole, own = crc32(volume.data.cast("B"), whole), crc32(stored.data, own)
            size += volume.nbytes
            file.write(stored.data)
        file.write(_LAST_BLOCK + _CHECKSUMS.pack(whole, size % 2**32))
        file.seek(len(_START))
        file.write(_CHECKSUMS.pack(layout.checksum, own))


def is_laid_out(path: str | Path, layout: Layout) -> bool:
    """Say whether :func:`write` made the file with this layout."""
    with Path(path).open("rb") as file:
        return file.read(len(_START) + 4) == _START + struct.pack("<I", layout.checksum)


def read(path: str | Path, layout: Layout, n_volumes: int) -> Iterator[np.ndarray]:
    """Yield each volume's values in the mask. As with gzip, damage shows after the last."""
    stored, own, n_values = np.empty_like(layout.blank), 0, np.count_nonzero(layout.inside)
    with Path(path).open("rb") as file:
        file.seek(len(_START))
        _, expected, header_size = struct.unpack("<IIxH2x", file.read(_CHECKSUMS.size + 5))
        file.seek(header_size, 1)
        for _ in range(n_volumes):
            if file.readinto(stored.data) < stored.size:
                raise EOFError("it ends before its last volume")
            own = crc32(stored.data, own)
            values = np.empty(n_values, np.float32)
            _copy(layout.stretches, stored, _STORED, values.view(np.uint8), _VALUES)
            yield values
    if own != expected:
        raise zlib.error("its checksum is wrong")


@kernel()
def _copy(
    stretches: np.ndarray, source: np.ndarray, old: int, target: np.ndarray, new: int
) -> None:
    """Copy each stretch of bytes. ``old`` and ``new`` are the columns that say where it starts."""
    for stretch in stretches:
        read, written = source[stretch[old] :], target[stretch[new] :]
        for index in range(stretch[3]):
            written[index] = read[index]


def _head(n_zeros: int, n_stored: int) -> bytes:
    """Return the blocks of so many zero bytes, and the start of a stored block after them."""
    return _zeros(n_zeros) + struct.pack("<HH", n_stored, n_stored ^ 0xFFFF)


@cache
def _zeros(count: int) -> bytes:
    """A flush ends with an empty stored block, whose length is left off here."""
    deflate = zlib.compressobj(wbits=-15, strategy=zlib.Z_RLE)
    return (deflate.compress(bytes(count)) + deflate.flush(zlib.Z_SYNC_FLUSH))[:-4]
