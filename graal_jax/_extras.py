"""Import optional dependencies on use."""

import importlib
from typing import Any


def load(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.partition('.')[0]} is missing: install graal-jax[{extra}], for instance with "
            f"pip install '.[{extra}]' in a checkout"
        ) from error
