"""Several virtual devices, and two real processes. The programs are in `on_devices.py`."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from reference import python

SCRIPT = str(Path(__file__).with_name("on_devices.py"))


@pytest.mark.slow
def test_virtual_devices():
    assert python(SCRIPT, "virtual", JAX_PLATFORMS="cpu").split() == ["ok"]


@pytest.mark.slow
def test_two_processes():
    # In a network namespace of their own, loopback is all that the collectives can pick.
    for flags in (["--net", "--uts"], ["--map-root-user", "--net", "--uts"]):
        isolate = ["unshare", *flags]
        if shutil.which("unshare") and not subprocess.run([*isolate, "true"]).returncode:
            break
    else:
        pytest.skip("needs a network namespace")
    done = subprocess.run(
        [*isolate, sys.executable, SCRIPT, "launch"], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.split().count("ok") == 2
