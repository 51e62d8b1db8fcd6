"""Keep the programs for .nl models whole, so that a later run neither traces nor compiles.

They lie in the folder that `cache.py` has found safe, since loading one runs what is in it.
"""

import contextlib
import hashlib
import os
import pickle
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import graal_jax as gj
from graal_jax import _internals
from graal_jax._cli import cache, output
from graal_jax._host import calls
from graal_jax.problems._nl import program

_DIGEST = hashlib.sha256().digest_size
_loaded: dict[Any, Any] = {}  # for each kind of job


def _name(kind: Any) -> str:
    """From all that decides what the program is."""
    sources = [path.read_bytes() for path in sorted(Path(gj.__file__).parent.rglob("*.py"))]
    settings = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "XLA_")))
    facts = jax.__version__, jaxlib.__version__, settings, kind
    return f"model-{hashlib.sha256(b''.join(sources) + repr(facts).encode()).hexdigest()}-cache"


def _load(path: Path) -> Any:
    stored = path.read_bytes()
    if hashlib.sha256(stored[_DIGEST:]).digest() != stored[:_DIGEST]:
        raise OSError("it is damaged")
    # JAX finds LAPACK only when it first lowers a call of it.
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
    path.touch()
    return _internals.loaded(pickle.loads(stored[_DIGEST:]))


def _found(job: program.Job, kind: Any) -> Any:
    is_storable = jax.default_backend() == "cpu" and calls.is_direct()
    if not is_storable or not (folder := cache.in_use[-1] if cache.in_use else cache.open_folder()):
        return program.run
    path = folder / _name(kind)
    with contextlib.suppress(Exception):  # whatever is wrong with it, compiling mends that
        return _load(path)
    if cache.in_use:
        jax.config.update("jax_enable_compilation_cache", False)  # it would keep a second copy
    compiled = program.run.lower(job).compile()
    with contextlib.suppress(Exception):  # the next run then compiles again
        stored = pickle.dumps(_internals.serialized(compiled))
        output.write(path, hashlib.sha256(stored).digest() + stored)
    return compiled


def run(job: program.Job) -> gj.Solution:
    leaves, structure = jax.tree.flatten(job)
    kind = structure, tuple((type(x), np.shape(x)) for x in leaves)
    if kind not in _loaded:
        _loaded[kind] = _found(job, kind)
    return _loaded[kind](job)
