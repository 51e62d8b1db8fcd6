"""Write files whole or not at all."""

import contextlib
import io
import json
import os
import stat
from pathlib import Path
from typing import Any

import numpy as np

from graal_jax import _extras
from graal_jax._cli.options import Failure


def check_writable(path: Path) -> None:
    """Fail before the work, not after it."""
    try:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # which fails for a loop of links, or a name that is too long
        target = path if _is_stream(path) else path.resolve()
    except (OSError, ValueError) as error:
        raise Failure(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    if target.is_dir():
        raise Failure(f"cannot write {path}: it is a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise Failure(f"cannot write {path}: you may not write to it")
    folder = target.parent if path.is_symlink() else path.parent
    if not _is_stream(path) and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise Failure(f"cannot write {path}: {folder} is not a folder you can write to")


def _is_stream(path: Path) -> bool:
    """A pipe or device is not ours to replace."""
    return path.exists() and not path.is_file()


def check_figure(path: Path) -> None:
    check_writable(path)
    formats = figure(1)[0].canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise Failure(f"cannot write {path}: a figure's name must end in .png, .svg or .pdf")


def permissions(path: Path) -> int | None:
    return stat.S_IMODE(path.stat().st_mode) if path.exists() else None


def write(path: Path, content: bytes, mode: int | None = None) -> None:
    """A file that exists keeps its permissions and, where we may give them, its owner and group."""
    if _is_stream(path):
        path.write_bytes(content)
        return
    path = path.resolve()
    partial, old = path.with_name(f".graal-jax.{os.urandom(6).hex()}.partial"), permissions(path)
    mode = old if mode is None else mode
    opener = lambda name, flags: os.open(name, flags, 0o666 if mode is None else 0o600)
    try:
        with open(partial, "xb", opener=opener) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None and hasattr(os, "chown"):
            for owners in ((-1, path.stat().st_gid), (path.stat().st_uid, -1)):
                with contextlib.suppress(OSError):
                    os.chown(partial, *owners)
        if mode is not None:
            partial.chmod(mode)
        partial.replace(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)


def write_vector(path: Path, vector: Any) -> None:
    """In NumPy's format if the name ends in .npy, and otherwise as text, one number on a line."""
    buffer = io.BytesIO()
    if path.suffix == ".npy":
        np.save(buffer, np.asarray(vector))
    else:
        np.savetxt(buffer, np.asarray(vector), "%.17g")
    write(path, buffer.getvalue())


def write_json(path: Path, numbers: Any) -> None:
    write(path, (json.dumps(numbers, indent=2, allow_nan=False) + "\n").encode())


def figure(columns: int, rows: int = 1) -> tuple[Any, list[Any]]:
    """A figure that needs no display, and its axes."""
    size = (4.6 * columns, 3.6 * rows)
    made = _extras.load("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return made, list(made.subplots(rows, columns, squeeze=False).flat)


def write_figure(path: Path, made: Any) -> None:
    buffer = io.BytesIO()
    made.savefig(buffer, format=path.suffix[1:].lower(), dpi=100)
    write(path, buffer.getvalue())
