"""Read a text file, however it was saved."""

import bz2
import codecs
import gzip
import io
import zlib
from pathlib import Path


def read(path: Path, kind: str, most_bytes: int = -1) -> str:
    """With `\\n` as its line ending. A `ValueError` says why it cannot be read as a `kind` file."""
    return decode(read_bytes(path, most_bytes), path, kind)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """Unpacked, if the file is compressed."""
    limit = most_bytes + 1 if most_bytes >= 0 else -1
    try:
        with path.open("rb") as file:
            raw = file.read(limit)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limit)
        elif raw.startswith(b"BZh"):
            raw = bz2.BZ2File(io.BytesIO(raw)).read(limit)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if len(raw) == limit:
        raise ValueError(f"{path} is past the limit of {most_bytes // 2**20} MB")
    return raw


def decode(raw: bytes, path: Path, kind: str) -> str:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only a comment can hold other characters, so its code page does not matter.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise ValueError(
            f"{path} is not a {kind} file: it is binary, or UTF-16 with no byte-order mark"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")
