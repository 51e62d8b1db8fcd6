"""Keep compiled programs between runs of the command, where that is safe.

JAX runs what it finds in the cache, so no one else may be able to write there. Machine code suits
one kind of processor, and a home folder may be shared, so each kind has a folder of its own.
"""

import contextlib
import glob
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 256 * 2**20


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = (
        re.search(r"^(?:flags|Features)\s*:.*", info.read_text(), re.M) if info.exists() else None
    )
    return hashlib.sha256((found[0] if found else platform.node()).encode()).hexdigest()[:12]


def _is_private(folder: Path) -> bool:
    """Others may at most add files of their own to a folder above it, as in a temporary one."""
    mine, above = folder.stat(), [parent.stat() for parent in folder.parents]
    closed = lambda x: (
        x.st_uid in (0, os.getuid()) and (not x.st_mode & 0o022 or x.st_mode & 0o1000)
    )
    return mine.st_uid == os.getuid() and not mine.st_mode & 0o077 and all(map(closed, above))


def _trim(folder: Path) -> None:
    total = 0
    for path in sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime):
        total += path.stat().st_size
        if total > _MOST_BYTES:
            path.unlink()


def _replace_damaged(folder: Path) -> None:
    """JAX warns of an entry that an interruption cut short, but would never write over it."""
    show = warnings.showwarning

    def showwarning(message: Any, *where: Any, **options: Any) -> None:
        found = re.match(r"Error reading persistent compilation[^']*'([^']*)'", str(message))
        if not found:
            return show(message, *where, **options)
        for path in folder.glob(f"{glob.escape(found[1])}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()

    warnings.showwarning = showwarning
    warnings.filterwarnings("always", "Error reading persistent compilation")
    warnings.filterwarnings("ignore", "Error writing persistent compilation")


def enable() -> None:
    """Unless the user has set JAX's cache up, or off. Without a safe folder there is none."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # the second is for no home folder
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = (home / "graal-jax" / _processor()).resolve()
        for path in (folder.parent, folder):
            path.mkdir(0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid") and _is_private(folder) and os.access(folder, os.W_OK):
            _trim(folder)
            _replace_damaged(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
