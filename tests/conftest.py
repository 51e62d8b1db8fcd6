"""The whole suite runs under JAX's strict promotion. `test_staging.py` checks for leaks too."""

import gc
import importlib.metadata
import os
import platform
import tempfile

# Most of the suite's time is compilation, of programs that run for microseconds. JAX 0.10 still has
# the older code generator, which takes half as long. An empty XLA_FLAGS gives the code users run.
_FLAGS = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
    # It fuses products into sums differently from one program to the next, unless it cannot at all.
    _FLAGS += " --xla_cpu_max_isa=AVX" * (platform.machine() == "x86_64")
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers share the cores
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # and a GPU's memory
# The workers and the processes that they start share this cache. It lasts one run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"

import jax  # noqa: E402
import pytest  # noqa: E402

from graal_jax._tracing import _compile  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def relaxed():
    """JAX's usual promotion rules, for other libraries' code."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def nnx():
    """Flax leans on JAX's internals, and may not import with the very latest JAX."""
    importlib.metadata.version("flax")  # its absence is an error
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    def forget():
        jax.clear_caches()
        _compile._programs.clear()

    forget()
    choose = lambda *args, default, cuda=None, **others: (cuda or default)(*args)
    monkeypatch.setattr(jax.lax, "platform_dependent", choose)
    yield
    forget()


@pytest.fixture
def on_a_cpu(monkeypatch):
    """For what is promised of a CPU alone. The processes that the test starts use one too."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with jax.default_device("cpu"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    yield
    jax.clear_caches()
    gc.collect()
