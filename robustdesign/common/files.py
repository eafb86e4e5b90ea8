"""Reading and writing the user's files without losing anything."""

import codecs
import os
import re
import sys
import time
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from robustdesign.common.errors import InputError, in_file

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONGEST_WAIT = 30.0


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of a file of at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            # A read reserves all that it asks for, so ask for the file's size first.
            size = min(os.fstat(file.fileno()).st_size, limit)
            content = file.read(size + 1)
            if len(content) > size:
                content += file.read(limit - size)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"is larger than the limit of {limit // 2**20} MB")
    return content


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ending."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    for attempt in [encoding] if encoding else ["utf-8-sig", "cp1252"]:
        try:
            text = content.decode(attempt).rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))
    raise InputError("is not a text file; save it as plain text, in UTF-8")


def output_folder(out: Path | None, source: str) -> Path:
    """Make the folder now, so that a long run does not end with nowhere to write."""
    folder = out or Path("results") / (Path(source).stem.strip(". ") or "study")
    with in_file(folder):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot be made a folder: {error.strerror}") from None
        if not os.access(folder, os.W_OK):
            raise InputError("cannot be written to; choose another folder with --out")
    return folder


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step, so that a killed run leaves the old file or the new one.

    What such a run had half written is removed by the next write to the same folder.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    for left in path.parent.glob(f".{'[0-9a-f]' * 32}.partial"):
        # A writer that is alive holds the lock, from just after it has made its file.
        with suppress(OSError):
            with left.open("r+b") as file:
                status = os.fstat(file.fileno())
                is_dead = (status.st_size or time.time() - status.st_mtime > 1) and try_lock(file)
            if is_dead:
                left.unlink()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            try_lock(file)
            file.seek(0)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
            if sys.platform != "win32":  # Windows cannot rename a file that is open.
                partial.replace(path)
                return
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def try_lock(file: IO[bytes]) -> bool:
    """Take a lock that ends with the process. False if another process holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            # Windows locks are binding, so lock a byte far beyond the data.
            file.seek(2**31 - 2)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        # Some network file systems have no locks; a lone run needs none.
        return True
    return True


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Be the only one to write a group of files that belong together. Others wait their turn."""
    path, deadline = folder / ".lock", time.monotonic() + _LONGEST_WAIT
    while time.monotonic() < deadline:
        with path.open("ab") as file:
            # The last holder removes the file, and a lock on that one would keep nobody out.
            if try_lock(file) and os.fstat(file.fileno()).st_nlink:
                try:
                    yield
                finally:
                    with suppress(OSError):
                        path.unlink()
                return
        time.sleep(0.05)
    raise InputError(f"another run is writing to {folder}; choose another folder with --out")
