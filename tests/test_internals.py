"""If a release of JAX changes an internal that we use, a solve still works or says why not."""

import gc
import re
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import graal_jax as gj
from graal_jax import _internals
from graal_jax._host import calls, direct
from graal_jax._tracing import _instancewise

SOURCES = [x for x in Path(gj.__file__).parent.rglob("*.py") if x.name != "_internals.py"]
MESSAGE = f"relies on .* different in JAX {re.escape(jax.__version__)}.* install one of those"


@pytest.fixture
def afresh():
    """What has been found out about JAX is forgotten, before and after."""
    caches = _internals.tracer, _internals.require_refs
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def root(F):
    return gj.solve(F, 0.0, solver=gj.GRAAL(0.5), tol=1e-9).value


def test_the_list_has_every_name_in_use_and_no_other():
    used = set()
    for text in (path.read_text() for path in SOURCES):
        assert not re.search(r"jax\._src|jax\.experimental", text)
        used |= set(re.findall(r"(jax(?:\.extend)?\.core)\.(\w+)", text))
        for module, names in re.findall(r"from (jax\.(?:ext|interp)\S*) import (.*)", text):
            for name in names.split(", "):
                if f"{module}.{name}" in _internals.JAX_NAMES:
                    members = re.findall(rf"(?<![.\w]){name}\.(\w+)", text)
                    used |= {(f"{module}.{name}", x) for x in members}
                used.add((module, name))
    used -= {("jax.interpreters", x.rpartition(".")[2]) for x in _internals.JAX_NAMES}
    assert used == {(m, x) for m, names in _internals.JAX_NAMES.items() for x in names.split()}


def test_this_jax_needs_no_fallback(on_a_cpu):
    assert _internals.tracer() is _internals._trace_directly and calls.is_direct()
    assert direct.TARGET in jax.jit(halve).lower(np.ones(3)).as_text()


def test_a_missing_name_is_named(monkeypatch):
    monkeypatch.delattr(jax.interpreters.batching, "bdim_at_front")
    with pytest.raises(ImportError, match=MESSAGE) as caught:
        _internals.require_names()
    assert "jax.interpreters.batching.bdim_at_front" in str(caught.value)


def test_tracing_falls_back_to_make_jaxpr(monkeypatch, afresh):
    monkeypatch.delattr(jax.interpreters.partial_eval, "trace_to_jaxpr_dynamic")
    target, ref = np.array(2.0), jax.new_ref(jnp.array(1.0))
    F = lambda z: z - target * ref[...]
    assert root(F) == pytest.approx(2) and _internals.tracer() is _internals._trace_publicly
    target[...], ref[...] = 3.0, 2.0
    assert root(F) == pytest.approx(6)


def test_a_jaxpr_of_another_shape_is_an_error_that_says_so(monkeypatch, afresh):
    monkeypatch.setattr(jax.extend.core, "Var", lambda suffix, aval: None)
    with pytest.raises(RuntimeError, match=MESSAGE):
        root(lambda z: z - 2)


def test_a_write_that_could_not_be_told_from_a_read_refuses_all_refs(monkeypatch, afresh):
    monkeypatch.setattr(_internals, "_is_a", lambda effect, name: False)
    ref = jax.new_ref(jnp.array(2.0))
    with pytest.raises(RuntimeError, match=r"Ref.*ref\[...\], through args"):
        root(lambda z: z - ref[...])
    assert root(lambda z, c=ref[...]: z - c) == pytest.approx(2)


class Halving(calls.HostCallback):
    def halve(self, x):
        return x / 2


def halve(x):
    return calls.ask(Halving(b"of one program"), "halve", len(x), x, is_optional=True)


def test_an_unknown_context_falls_back_to_a_callback_and_plain_vmap(monkeypatch):
    read = _internals.lowering
    monkeypatch.setattr(_internals, "lowering", lambda _: read(types.SimpleNamespace()))
    monkeypatch.setattr(_instancewise, "_Batch", None)
    lowered = jax.jit(lambda x: (halve(x), calls.has_host())).lower(np.ones(3))
    assert direct.TARGET not in lowered.as_text()
    program = lowered.compile()
    del lowered
    gc.collect()
    half, has_host = program(np.full(3, 0.1))
    assert has_host and (half == 0.05).all()
    roots = jax.vmap(lambda c: root(lambda z: z - c))(np.arange(700.0))
    np.testing.assert_allclose(roots, np.arange(700), atol=1e-8)


@pytest.mark.parametrize("change", ["version", "frame"])
def test_other_c_structures_fall_back_to_a_callback(change, monkeypatch, on_a_cpu):
    if change == "version":
        monkeypatch.setattr(direct, "_MAJOR", 1)
    else:
        longer = dict(direct._Frame._fields_, more=direct.c_int64 * 99)
        monkeypatch.setattr(direct, "_Frame", direct._structure(**longer))
    monkeypatch.setattr(direct, "TARGET", f"graal_other_{change}")
    monkeypatch.setattr(direct, "register", direct.register.__wrapped__)
    assert not calls.is_direct()
    assert (jax.jit(lambda x: halve(x))(np.full(3, 0.1)) == 0.05).all()
