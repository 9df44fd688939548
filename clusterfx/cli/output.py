"""Writing results so that nothing is lost, or half written."""

import contextlib
import io
import os
import secrets
import sys
from collections.abc import Callable
from typing import BinaryIO, TextIO

from clusterfx.errors import ClusterfxError


def show_output(text: str, *, for_people: bool) -> None:
    """What is for other programs is always UTF-8, whatever the terminal's encoding."""
    text = text.rstrip("\n") + "\n"
    stream = sys.stdout
    if stream is None:
        raise ClusterfxError("The output can't be written: standard output is closed.")
    encoding = stream.encoding if for_people and stream.encoding else "utf-8"
    raw = text.encode(encoding, "backslashreplace")
    try:
        stream.flush()
        if (descriptor := _descriptor(stream)) is not None:
            _write_all(descriptor, raw)
        elif hasattr(stream, "buffer"):
            stream.buffer.write(raw)
        else:
            stream.write(raw.decode(encoding))
        stream.flush()
    except BrokenPipeError:  # the reader has had enough, as when piped to head
        pass
    except OSError as error:
        raise ClusterfxError(f"The output can't be written: {error.strerror}.") from None


def _descriptor(stream: TextIO) -> int | None:
    """That of the process's own output, unless it is a terminal, which Python knows best."""
    return stream.fileno() if stream is sys.__stdout__ and not stream.isatty() else None


def _write_all(descriptor: int, raw: bytes) -> None:
    """A write may take only some of the bytes. If the rest fail, a file loses those again."""
    written = 0
    try:
        while written < len(raw):
            written += os.write(descriptor, raw[written:])
    except OSError:
        with contextlib.suppress(OSError):  # a pipe or a device can't give them back
            end = os.lseek(descriptor, 0, os.SEEK_CUR)
            if written and end == os.fstat(descriptor).st_size:
                os.ftruncate(descriptor, os.lseek(descriptor, -written, os.SEEK_CUR))
        raise


def check_target(given: str, overwrite: bool) -> str:
    """The very path that `write_file` will replace, with any links followed."""
    if os.path.basename(given) in ("", ".", "..") or os.path.isdir(given):
        raise ClusterfxError(f"{given!r} names a folder. Give the name of a file.")
    path = os.path.realpath(given)
    if (os.path.lexists(given) or os.path.lexists(path)) and not overwrite:
        raise ClusterfxError(f"{given!r} exists. Choose another name, or add --overwrite.")
    if not os.path.isdir(os.path.dirname(path)):
        raise ClusterfxError(f"There is no folder for {given!r}.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise ClusterfxError(f"{given!r} is not an ordinary file, so it can't be replaced.")
    return path


def write_file(given: str, overwrite: bool, write: Callable[[BinaryIO], object]) -> None:
    """Write beside the target, and rename only once all of it is on the disk."""
    path = check_target(given, overwrite)
    draft = os.path.join(os.path.dirname(path), f".clusterfx-{secrets.token_hex(8)}")
    try:
        content = io.BytesIO()  # given a real file, JPEG's encoder would ignore a short write
        write(content)
        with open(draft, "xb") as file:
            file.write(content.getvalue())
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(check_target(given, overwrite)):
            os.chmod(draft, os.stat(path).st_mode)
        os.replace(draft, path)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ClusterfxError(f"{given!r} can't be saved: {reason}.") from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)
