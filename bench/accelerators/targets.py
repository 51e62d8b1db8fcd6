"""The two compilers, and the only way in which they are started.

Left to itself, the TPU library looks for a cloud metadata server. So a compiler runs only in an
empty network namespace, with that look-up off, and in a Python environment of its own.
"""

import os
import socket
import subprocess
from pathlib import Path
from typing import Any

NAMES = {"gpu": "H100", "tpu": "TPU v5e"}
# Bytes in a second, from OpenXLA's description of the H100 SXM and Google's of the v5e.
BANDWIDTH = {"gpu": 3_352_320_000_000, "tpu": 819e9}
_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
}
# The figures are OpenXLA's (Apache-2.0), in xla/backends/gpu/target_config/specs.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": BANDWIDTH["gpu"],
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **{f"registers_per_{x}_limit": 2**16 for x in ("core", "block")},
    **{f"block_dim_limit_{x}": 2**31 - 1 if x == "x" else 2**16 - 1 for x in "xyz"},
    **{f"thread_dim_limit_{x}": 64 if x == "z" else 1024 for x in "xyz"},
    **{f"{x}_version": '"13.0.0"' for x in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": '"9.10.0"',
    "cuda_compute_capability": "{ major: 9 }",
}


def isolation() -> list[str] | None:
    """The start of a command that runs in an empty network namespace, if one can be had."""
    for command in (["unshare", "--net"], ["unshare", "--map-root-user", "--net"]):
        try:
            if not subprocess.run([*command, "true"], capture_output=True).returncode:
                return command
        except FileNotFoundError:
            break
    return None


def run_isolated(python: str, *arguments: str) -> str:
    if (isolate := isolation()) is None:
        raise SystemExit("These compilers need a network namespace, and `unshare` gives none here.")
    settings = os.environ | _SETTINGS | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [*isolate, python, *arguments]
    return subprocess.run(
        command, env=settings, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def require_isolation() -> None:
    """Call it before JAX is imported."""
    interfaces = {name for _, name in socket.if_nameindex()}
    if interfaces - {"lo"} or not _SETTINGS.items() <= os.environ.items():
        raise SystemExit("Start the compilers with `python -m bench.accelerators`.")


def devices(target: str) -> list[Any]:
    from jax.experimental import topologies

    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        f'gpu_device_info {{ {figures} }} platform_name: "CUDA" '
        'dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    options = {"target_config": description, "topology": "1x1x1"}
    return topologies.get_topology_desc("gpu", "cuda", **options).devices
