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
from jax.experimental import serialize_executable

import graal_jax as gj
from graal_jax._cli import cache, output
from graal_jax._host import calls
from graal_jax.problems._nl import program

_DIGEST = hashlib.sha256().digest_size


def _name(job: program.Job) -> str:
    """From all that decides what the program is."""
    sources = [path.read_bytes() for path in sorted(Path(gj.__file__).parent.rglob("*.py"))]
    leaves, structure = jax.tree.flatten(job)
    settings = sorted(x for x in os.environ.items() if x[0].startswith(("JAX_", "XLA_")))
    shapes = [(type(x), np.shape(x)) for x in leaves]
    facts = jax.__version__, jaxlib.__version__, settings, structure, shapes
    return f"model-{hashlib.sha256(b''.join(sources) + repr(facts).encode()).hexdigest()}-cache"


def _load(path: Path) -> Any:
    stored = path.read_bytes()
    if hashlib.sha256(stored[_DIGEST:]).digest() != stored[:_DIGEST]:
        raise OSError("it is damaged")
    # JAX finds LAPACK only when it first lowers a call of it.
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
    path.touch()
    return serialize_executable.deserialize_and_load(*pickle.loads(stored[_DIGEST:]))


def run(job: program.Job) -> gj.Solution:
    if not cache.in_use or jax.default_backend() != "cpu" or not calls.is_direct():
        return program.run(job)
    path, compiled = cache.in_use[-1] / _name(job), None
    with contextlib.suppress(Exception):  # whatever is wrong with it, compiling mends that
        compiled = _load(path)
    if compiled is None:
        jax.config.update("jax_enable_compilation_cache", False)  # it would keep a second copy
        compiled = program.run.lower(job).compile()
        with contextlib.suppress(OSError, ValueError):
            stored = pickle.dumps(serialize_executable.serialize(compiled))
            output.write(path, hashlib.sha256(stored).digest() + stored)
    return compiled(job)
