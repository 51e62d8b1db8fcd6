"""Progress bars, on a terminal and if tqdm is installed."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")


def is_shown() -> bool:
    return sys.stderr.isatty() and _tqdm() is not None


def _tqdm() -> Any:
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    return tqdm


@contextlib.contextmanager
def bar(label: str, total: float, counts: bool = True) -> Iterator[Callable[..., None]]:
    """Gives `show(done, note)`. The bar is wiped at the end, so that a failure is one line."""
    if not is_shown():
        yield lambda done, note="": None
        return
    layout = None if counts else "{l_bar}{bar}| {elapsed}{postfix}"
    with _tqdm()(desc=label, total=total, leave=False, bar_format=layout) as shown:

        def show(done: float, note: str = "") -> None:
            shown.n = min(done, total)
            shown.set_postfix_str(note)

        yield show


def each(items: Iterable[Item], label: str) -> Iterator[Item]:
    items = list(items)
    with bar(label, len(items)) as show:
        for done, item in enumerate(items, 1):
            yield item
            show(done)
