"""The size that a compressed file says it will expand to, read from its last bytes."""

import os
from collections.abc import Iterator

_MOST_DEFLATED = 1032  # times, by the format's design
_XZ_FOOTER = 12  # bytes
_MOST_XZ_INDEX = 1 << 20  # bytes


def gzip_size(path: str) -> int:
    """Its remainder modulo 2³², or 0 if the last bytes can't be that."""
    size = int.from_bytes(_tail(path, 4), "little")
    return size if size <= _MOST_DEFLATED * os.path.getsize(path) else 0


def xz_size(path: str) -> int:
    """That of its last stream, or 0 if it is cut short.

    The index before the footer holds 0, the number of blocks, and each one's two sizes.
    """
    footer = _tail(path, _XZ_FOOTER)
    length = 4 * (int.from_bytes(footer[4:8], "little") + 1)
    if not footer.endswith(b"YZ") or length > _MOST_XZ_INDEX:
        return 0
    _, blocks, *sizes = [*_integers(_tail(path, length + _XZ_FOOTER)[:length]), 0, 0]
    return sum(sizes[1 : 2 * blocks : 2])


def _tail(path: str, length: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(max(os.path.getsize(path) - length, 0))
        return file.read()


def _integers(raw: bytes) -> Iterator[int]:
    """Seven bits to a byte, the lowest first. The eighth says that more follow."""
    value = shift = 0
    for byte in raw:
        value |= (byte & 0x7F) << shift
        shift = min(shift + 7, 63)
        if byte < 0x80:
            yield value
            value = shift = 0
