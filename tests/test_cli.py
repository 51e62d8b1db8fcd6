import bz2
import gzip
import json
import os
import signal
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from reference import python
from sklearn.linear_model import LogisticRegression

from graal_jax._cli import cache, output
from graal_jax._cli.main import main

rng = np.random.default_rng(0)
X, y = rng.normal(size=(30, 4)).round(2), rng.choice([-1, 1], 30)


def libsvm(labels=("-1", "+1"), first=1, order=1):
    pairs = lambda row: [f"{i}:{x}" for i, x in enumerate(row, first)][::order]
    return "".join(
        " ".join([labels[int(b > 0)], *pairs(row)]) + "\n" for row, b in zip(X, y, strict=True)
    )


CLEAN = libsvm()
SAVED = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "comments": ("# données\n\n" + CLEAN.replace("\n", " # row\n\n")).encode("latin-1"),
    "tabs and no last newline": CLEAN.replace(" ", "\t").rstrip().encode(),
    "unsorted": libsvm(order=-1).encode(),
    "zero-based": libsvm(first=0).encode(),
    "labels 0 and 1": libsvm(("0", "1")).encode(),
    "labels 1 and 2": libsvm(("1", "2")).encode(),
    "named labels": libsvm(("no", "yes")).encode(),
}
REFUSED = {
    "line 31: the value in '2:nan' is NaN": (CLEAN + "1 2:nan\n").encode(),
    "line 31: the label 'nan' is NaN": (CLEAN + "nan 2:1\n").encode(),
    "two classes, but has 3": (CLEAN + "2 1:1\n").encode(),
    "two classes, but has 1": b"1 1:1\n",
    "is empty": b"",
    "no features": b"1\n-1\n",
    "may be truncated": (CLEAN + "1 1:0.5 2:").encode(),
    "truncated or damaged": SAVED["gzip"][:-30],
    "is truncated": SAVED["bzip2"][:-30],
    "index 99999999999 is past the limit": (CLEAN + "1 99999999999:1\n").encode(),
    "index 1 appears twice": (CLEAN + "1 1:1 1:2\n").encode(),
    "not a LIBSVM file": bytes(100),
}


def fails(capsys, *argv):
    assert main([str(x) for x in argv]) == 1
    (line,) = [x for x in capsys.readouterr().err.splitlines() if x and "[" not in x[:7]]
    return line


@pytest.mark.parametrize("form", SAVED)
def test_logistic_reads_files_as_people_save_them(form, tmp_path):
    (tmp_path / "data").write_bytes(SAVED[form])
    assert (
        main(["logistic", str(tmp_path / "data"), "--gamma", "1", "-o", str(tmp_path / "w")]) == 0
    )
    peer = LogisticRegression(l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-10)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "w"), peer.fit(X, y).coef_[0], atol=1e-5)


@pytest.mark.parametrize("cause", REFUSED)
def test_logistic_refuses(cause, tmp_path, capsys):
    (tmp_path / "data").write_bytes(REFUSED[cause])
    assert cause in fails(capsys, "logistic", tmp_path / "data")


def test_failure_keeps_existing_files(tmp_path, capsys, monkeypatch):
    data, weights = tmp_path / "data", tmp_path / "w.npy"
    data.write_text(CLEAN)
    weights.write_text("old")
    assert "cannot read" in fails(capsys, "logistic", tmp_path / "absent")
    assert "overwrite the data" in fails(capsys, "logistic", data, "-o", data)
    assert "cannot write" in fails(capsys, "logistic", data, "-o", tmp_path / "absent" / "w")
    assert "--solver auto" in fails(capsys, "logistic", data, "--max-steps", 2, "-o", weights)

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(output.os, "fsync", full)
    assert "No space left" in fails(capsys, "logistic", data, "-o", weights)
    assert weights.read_text() == "old" and len(list(tmp_path.iterdir())) == 2


def test_missing_extra_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    assert "graal-jax[cli]" in fails(capsys, "logistic", tmp_path)


def test_bad_flag_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["balls", "--tol", "-1"])
    assert capsys.readouterr().err.count("\n") == 1


def test_balls(tmp_path, capsys):
    small = ["balls", "--n", "20", "--m", "30", "--instances", "6"]
    assert main([*small, "--plot", str(tmp_path / "p.png")]) == 0
    assert "converged  6/6" in capsys.readouterr().out
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert "in 6 of 6 instances" in fails(capsys, *small, "--max-steps", 1)


def test_interrupt_stops_a_compiled_loop(tmp_path):
    (tmp_path / "data").write_text("1 1:1\n-1 1:-1\n" * 100_000)  # separable, so it has no minimum
    endless = ["--gamma", "0", "--tol", "1e-300", "--progress"]
    command = [sys.executable, "-m", "graal_jax", "logistic", str(tmp_path / "data"), *endless]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        assert b"step" in process.stderr.read(20)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT


CHECKS = {
    "cournot": lambda n: n["scenario (a), n=30"]["aGRAAL"]["converged"] == 2,
    "balls": lambda n: n["n=30, m=60"]["aGRAAL"]["converged"] == 2,
    "tomography": lambda n: n["aGRAAL"]["residual"] < n["Krasnoselskii-Mann"]["residual"],
    "logistic": lambda n: (
        [
            x["aGRAAL"]["above_optimum"] < x["proximal gradient"]["above_optimum"] / 2
            for x in n.values()
        ]
        == [True]
    ),
    "nonmonotone": lambda n: n["n=100"]["solved"] == 4,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS)
def test_experiment(name, tmp_path):
    # After 300 steps the two methods are level, and rounding decides which is ahead.
    one = ["--synthetic", "real-sim", "--steps", "1000"] if name == "logistic" else []
    assert main(["experiment", name, "--quick", "--out", str(tmp_path), *one]) == 0
    assert CHECKS[name](json.loads((tmp_path / f"{name}.json").read_text()))
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif("GRAAL_DATA" not in os.environ, reason="set GRAAL_DATA to the LIBSVM folder")
@pytest.mark.parametrize("solver", ["agraal", "accelerated", "auto"])
@pytest.mark.parametrize(
    ("name", "optimum"), [("a9a", 12123.59418405), ("ijcnn1.bz2", 12697.75269862)]
)
def test_real_data(name, optimum, solver, capsys):
    assert main(["logistic", str(Path(os.environ["GRAAL_DATA"], name)), "--solver", solver]) == 0
    words = capsys.readouterr().out.split()
    assert float(words[words.index("objective") + 1]) == pytest.approx(optimum, rel=1e-9)


@pytest.mark.slow
def test_the_cache_under_a_umask_of_002_and_a_relative_xdg_cache_home(tmp_path):
    script = (
        f"import os, jax; os.umask(0o002); os.chdir({str(tmp_path)!r}); "
        "from graal_jax._cli import cache; cache.enable(); "
        "print(jax.config.jax_compilation_cache_dir)"
    )
    settings = {"HOME": str(tmp_path), "XDG_CACHE_HOME": "here", "JAX_COMPILATION_CACHE_DIR": ""}
    assert Path(python("-c", script, **settings).strip()).parent == tmp_path / ".cache/graal-jax"
    assert os.listdir(tmp_path) == [".cache"]


@pytest.mark.parametrize("others", [[], ["guest"]])
def test_a_group_may_write_above_the_cache_only_if_it_is_the_user(others, tmp_path, monkeypatch):
    user = types.SimpleNamespace(pw_name="ada", pw_gid=tmp_path.stat().st_gid)
    group = types.SimpleNamespace(gr_name="ada", gr_mem=others)
    monkeypatch.setattr("pwd.getpwuid", lambda uid: user)
    monkeypatch.setattr("pwd.getpwall", lambda: [user])
    monkeypatch.setattr("grp.getgrgid", lambda gid: group)
    (tmp_path / "own").mkdir(0o700)
    tmp_path.chmod(0o775)
    assert cache._is_private(tmp_path / "own") == (not others)


@pytest.mark.slow
def test_programs_are_kept_only_in_a_private_folder(tmp_path):
    def entries(home, **settings):
        settings |= {"XDG_CACHE_HOME": str(home), "JAX_COMPILATION_CACHE_DIR": ""}
        small = ["--instances", "1", "--n", "5", "--m", "8"]
        assert "converged  1/1" in python("-m", "graal_jax", "balls", *small, **settings)
        return list(home.glob("graal-jax/*/*"))

    kept = entries(tmp_path / "own")
    assert kept
    for path in kept:
        path.write_bytes(b"cut short")
    again = entries(tmp_path / "own")
    assert again and any(path.read_bytes() != b"cut short" for path in set(again) & set(kept))
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared").chmod(0o777)
    assert not entries(tmp_path / "shared")
    assert not entries(tmp_path / "off", JAX_ENABLE_COMPILATION_CACHE="false")
