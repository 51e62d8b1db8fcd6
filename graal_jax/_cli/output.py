"""Write files whole or not at all."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from graal_jax import _extras
from graal_jax._cli.options import Failure


def check_writable(path: Path) -> None:
    """Fail before the work, not after it."""
    if path.is_dir():
        raise Failure(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise Failure(f"cannot write {path}: {path.parent} is not a folder you can write to")


def check_figure(path: Path) -> None:
    check_writable(path)
    formats = figure(1)[0].canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise Failure(f"cannot write {path}: a figure's name must end in .png, .svg or .pdf")


def write(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():  # a pipe or device is not ours to replace
        path.write_bytes(content)
        return
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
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
