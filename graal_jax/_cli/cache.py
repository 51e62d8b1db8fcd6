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
import stat
import warnings
from pathlib import Path
from typing import Any

import jax

_MOST_CACHE_BYTES = 256 * 2**20
in_use: list[Path] = []  # the folder, once it has been found safe


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = (
        re.search(r"^(?:flags|Features)\s*:.*", info.read_text(), re.M) if info.exists() else None
    )
    return hashlib.sha256((found[0] if found else platform.node()).encode()).hexdigest()[:12]


def _home() -> Path:
    """The XDG specification says to ignore a relative path."""
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return chosen if chosen.is_absolute() else Path.home() / ".cache"


def _is_own_group(gid: int) -> bool:
    """Whether it is the group of this user alone, as on the systems whose umask is 002."""
    import grp  # Windows has neither
    import pwd

    try:
        user, group = pwd.getpwuid(os.getuid()), grp.getgrgid(gid)
    except KeyError:
        return False
    members = {*group.gr_mem, *(x.pw_name for x in pwd.getpwall() if x.pw_gid == gid)}
    return gid == user.pw_gid and group.gr_name == user.pw_name and members <= {user.pw_name}


def _is_closed(folder: Path) -> bool:
    """Others may at most add files of their own to it, as to a temporary folder."""
    found = folder.stat()
    if found.st_uid not in (0, os.getuid()):
        return False
    if found.st_mode & stat.S_ISVTX or not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return True
    # With an access list, the group's bits stand for all whom it names.
    has_list = hasattr(os, "listxattr") and "system.posix_acl_access" in os.listxattr(folder)
    return not found.st_mode & stat.S_IWOTH and not has_list and _is_own_group(found.st_gid)


def _is_private(folder: Path) -> bool:
    mine = folder.stat()
    is_mine = mine.st_uid == os.getuid() and not mine.st_mode & 0o077
    return is_mine and all(map(_is_closed, folder.parents))


def _trim(folder: Path) -> None:
    total = 0
    for path in sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime):
        total += path.stat().st_size
        if total > _MOST_CACHE_BYTES:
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


def open_folder() -> Path | None:
    """None if the user has set JAX's cache up, or off, or if there is no safe folder."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    with contextlib.suppress(OSError, RuntimeError):  # the second is for no home folder
        folder = (_home() / "graal-jax" / _processor()).resolve()
        # With `parents=True` the umask would decide who may write to the folders above.
        for path in (*reversed(folder.parents), folder):
            if not path.exists():
                path.mkdir(0o700, exist_ok=True)
        if hasattr(os, "getuid") and _is_private(folder) and os.access(folder, os.W_OK):
            _trim(folder)
            return folder
    return None


def enable() -> None:
    """For all that this process compiles."""
    if (folder := open_folder()) is not None:
        _replace_damaged(folder)
        in_use.append(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
