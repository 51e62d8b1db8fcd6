"""The records of a .nl file, which are lines of text, or else packed numbers."""

import re
import struct
from pathlib import Path
from typing import Any, NoReturn

_KINDS: dict[str, Any] = {"i": int, "h": int, "d": float, "s": str}
_WORDS = {"i": "a whole number", "h": "a whole number", "d": "a number", "s": "a name"}


class Source:
    """A record is an optional key of one character, and then fields as in `struct`."""

    path: Path
    size: int  # no count in the file can exceed this
    where: str

    def fail(self, cause: str) -> NoReturn:
        raise ValueError(f"{self.path}, {self.where}: {cause}")

    def key(self) -> str:
        """Empty at the end of the file."""
        raise NotImplementedError

    def fields(self, kinds: str) -> Any:
        raise NotImplementedError

    def cut(self) -> NoReturn:
        self.fail("the file ends too soon. It has been cut, or a count in it is wrong")


class TextSource(Source):
    def __init__(self, path: Path, text: str) -> None:
        self.path, self._lines, self._read = path, re.sub("#.*", "", text).split("\n"), 0
        self.size = len(self._lines)
        self._rest: str | None = None

    @property
    def where(self) -> str:  # type: ignore[override]
        return f"line {max(min(self._read, self.size - (not self._lines[-1])), 1)}"

    def line(self) -> str:
        while self._read < self.size:
            self._read += 1
            if line := self._lines[self._read - 1].strip():
                return line
        return ""

    def key(self) -> str:
        line = self.line()
        self._rest = line[1:]
        return line[:1]

    def fields(self, kinds: str) -> Any:
        text = (self.line() or self.cut()) if self._rest is None else self._rest
        self._rest, words = None, text.split()
        try:
            if "_" not in text or "s" in kinds:  # Python would read 1_0 as a number
                return [_KINDS[kind](word) for kind, word in zip(kinds, words, strict=True)]
        except ValueError:
            pass
        expected = " and ".join(_WORDS[kind] for kind in kinds) or "nothing more"
        self.fail(f"expected {expected}, found {text[:40]!r}")


class BinarySource(Source):
    def __init__(self, path: Path, raw: bytes, start: int, is_big_endian: bool) -> None:
        self.path, self._raw, self._read, self.size = path, raw, start, len(raw)
        self._order = ">" if is_big_endian else "<"

    @property
    def where(self) -> str:  # type: ignore[override]
        return f"byte {min(self._read, self.size)}"

    def key(self) -> str:
        self._read += 1
        return self._raw[self._read - 1 : self._read].decode("latin-1")

    def fields(self, kinds: str) -> Any:
        if kinds.endswith("s"):
            *numbers, length = self.fields(kinds[:-1] + "i")
            return *numbers, self.fields(f"{max(length, 0)}s0x")[0].decode(errors="replace")
        try:
            found = struct.unpack_from(self._order + kinds, self._raw, self._read)
        except struct.error:
            self.cut()
        self._read += struct.calcsize(self._order + kinds)
        return found
