"""Read a two-class LIBSVM file, however it was saved, or say what is wrong with it."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from graal_jax import _extras, _text
from graal_jax._cli.options import Failure

MAX_FEATURES = 30_000_000


def read(path: Path, max_features: int = MAX_FEATURES) -> tuple[Any, np.ndarray]:
    """The samples as a CSR matrix, and the labels with the smaller as -1 and the larger as +1."""
    load = _extras.load("sklearn.datasets", "cli").load_svmlight_file
    try:
        text = _text.read(path, "LIBSVM")
    except ValueError as error:
        raise Failure(str(error)) from None
    try:
        A, labels = load(io.BytesIO(text.encode()))
        clean = (
            A.shape[1] <= max_features and np.isfinite(A.data).all() and np.isfinite(labels).all()
        )
    except (ValueError, OverflowError):
        clean = False
    if not clean:  # the slow way, which can name the line
        A, labels = load(io.BytesIO(_tidy(path, text, max_features).encode()))

    classes = np.unique(labels)
    if len(labels) == 0:
        raise Failure(f"{path} is empty: it has no samples")
    if len(classes) != 2:
        shown = ", ".join(f"{c:g}" for c in classes[:5]) + (", ..." if len(classes) > 5 else "")
        raise Failure(f"{path} must have two classes, but has {len(classes)}: labels {shown}")
    if A.nnz == 0:
        raise Failure(f"{path} has labels but no features")
    return A, np.where(labels == classes[1], 1.0, -1.0)


def _tidy(path: Path, text: str, max_features: int) -> str:
    """The same data with sorted indices and numeric labels."""
    split = (
        line.partition("#")[0].replace("\N{MINUS SIGN}", "-").split() for line in text.split("\n")
    )
    lines = [(number, words) for number, words in enumerate(split, 1) if words]
    names = sorted({words[0] for _, words in lines})
    named = all(name.isalpha() and name.lower() not in ("nan", "inf") for name in names)
    codes = {name: code for code, name in enumerate(names)}
    tidy = []
    for number, (label, *pairs) in lines:
        try:
            features = _features(pairs, max_features)
            value = codes[label] if named else _finite(label, f"the label {label[:30]!r}")
        except ValueError as error:
            cut = number == lines[-1][0] and not text.endswith("\n")
            hint = "; the file may be truncated" if cut else ""
            raise Failure(f"{path}, line {number}: {error}{hint}") from None
        tidy.append(" ".join([repr(value), *(f"{i}:{x!r}" for i, x in sorted(features.items()))]))
    return "\n".join(tidy)


def _features(pairs: list[str], max_features: int) -> dict[int, float]:
    features: dict[int, float] = {}
    for pair in pairs:
        name, colon, value = pair.partition(":")
        if name == "qid":
            continue
        if not (colon and name.isascii() and name.isdigit()):
            raise ValueError(f"expected index:value, got {pair[:30]!r}")
        index = int(name)
        if index > max_features:
            raise ValueError(
                f"feature index {index} is past the limit, --max-features {max_features}"
            )
        if index in features:
            raise ValueError(f"feature index {index} appears twice")
        features[index] = _finite(value, f"the value in {pair[:30]!r}")
    return features


def _finite(text: str, what: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise ValueError(f"{what} is not a number") from None
    if not math.isfinite(value):
        raise ValueError(f"{what} is NaN or infinite")
    return value
