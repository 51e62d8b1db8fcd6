"""The .nl reader, judged by the same formulas in JAX."""

import gzip
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nl_files import EXP, FREE, MINUS, PLUS, POSITIVE, POWER, SUM, TIMES, nl

import graal_jax as gj

A, B = (TIMES, "v0", "v1"), (PLUS, "v1", (POWER, "v0", 2))
ONE = {13: jnp.floor, 14: jnp.ceil, 15: jnp.abs, 16: jnp.negative, 37: jnp.tanh, 38: jnp.tan}
ONE |= {39: jnp.sqrt, 40: jnp.sinh, 41: jnp.sin, 42: jnp.log10, 43: jnp.log, 44: jnp.exp}
ONE |= {45: jnp.cosh, 46: jnp.cos, 47: jnp.arctanh, 49: jnp.arctan, 50: jnp.arcsinh}
ONE |= {51: jnp.arcsin, 53: jnp.arccos}
TWO = {1: jnp.subtract, 2: jnp.multiply, 3: jnp.divide, 4: jnp.fmod, 5: jnp.power, 48: jnp.arctan2}
TWO |= {6: lambda a, b: jnp.maximum(a - b, 0), 55: lambda a, b: jnp.trunc(a / b)}
TESTS = {22: jnp.less, 23: jnp.less_equal, 24: jnp.equal, 28: jnp.greater_equal, 29: jnp.greater}
FORMULAS = [
    *(((code, A), lambda a, b, f=f: f(a)) for code, f in ONE.items()),
    *(((code, B, A), lambda a, b, f=f: f(b, a)) for code, f in TWO.items()),
    *(((code, A, 0.3), lambda a, b, f=f: f(a, 0.3)) for code, f in TWO.items()),
    *(((code, 1.7, A), lambda a, b, f=f: f(1.7, a)) for code, f in TWO.items()),
    *(
        ((35, (c, A, B), A, B), lambda a, b, f=f: jnp.where(f(a, b), a, b))
        for c, f in TESTS.items()
    ),
    ((52, B), lambda a, b: jnp.arccosh(b)),
    ((15, (MINUS, A, B)), lambda a, b: b - a),
    ((11, B, 5, A), lambda a, b: a),
    ((12, A, -1, A, 0.1, B), lambda a, b: b),
    ((SUM, A, (SUM, B, 2, A), (16, (PLUS, A, 1))), lambda a, b: a + b + 1),
    ((35, (21, (30, A, B), (34, (20, 0, (29, A, B)))), B, (39, (16, A))), lambda a, b: b),
    ((POWER, (16, A), 3), lambda a, b: -(a**3)),
    ((64, -1, -2, 2, 0.5, 5, "v1"), lambda a, b: None),
]
Z = np.array([0.7, 0.9])


@pytest.fixture
def read(tmp_path):
    def read(content, **beside):
        for suffix, text in beside.items():
            (tmp_path / f"model.{suffix}").write_text(text)
        (tmp_path / "model.nl").write_bytes(content)
        return gj.problems.from_nl(tmp_path / "model.nl")

    return read


def in_jax(z):
    found = [formula(z[0] * z[1], z[1] + z[0] ** 2) for _, formula in FORMULAS[:-1]]
    return jnp.stack([*found, 2 * 0.5 + 5 * (z[1] - 0.5)])


def with_slope(F, z):
    return jax.jit(lambda z: (F(z), jax.jacfwd(F)(z), jax.jacrev(F)(z)))(z)


@pytest.mark.parametrize("order", [None, "<", ">"])
def test_each_operation_and_its_derivative(read, order):
    count = len(FORMULAS)
    rows = [(x, f"v{i}") for i, (x, _) in enumerate(FORMULAS)]
    problem = read(nl(rows, [POSITIVE] * count, Z, order=order))
    assert problem.z0.tolist() == [*Z, *[0] * (count - 2)]
    for ours, true in zip(
        *(with_slope(F, problem.z0) for F in (problem.operator, in_jax)), strict=True
    ):
        np.testing.assert_allclose(ours, true, rtol=1e-12, atol=1e-14)


@pytest.mark.slow
def test_second_derivatives_of_an_objective(read):
    weights = np.random.default_rng(0).uniform(1, 2, len(FORMULAS)) / 100
    total = (SUM, *((TIMES, w, x) for w, (x, _) in zip(weights, FORMULAS, strict=True)))
    problem = read(nl([], [FREE] * 2, Z, (EXP, total), maximize=True))
    gradient = jax.grad(lambda z: -jnp.exp(weights @ in_jax(z)))
    for ours, true in zip(*(with_slope(F, Z) for F in (problem.operator, gradient)), strict=True):
        np.testing.assert_allclose(ours, true, rtol=1e-11)


def test_defined_variables_keep_their_value_for_each_use(read):
    defined = [({0: 2}, (PLUS, A, 1)), ({1: -1, 2: 3}, (TIMES, "v2", "v2"))]
    rows = [((PLUS, "v2", "v3"), 4, {1: 1}), ((PLUS, "v2", (EXP, "v3")), "v1")]
    problem = read(nl(rows, [FREE, POSITIVE], defined=defined))

    def F(z):
        first = 2 * z[0] + z[0] * z[1] + 1
        second = 3 * first - z[1] + first**2
        return jnp.stack([first + second + z[1] - 4, first + jnp.exp(second)])

    for ours, true in zip(*(with_slope(f, Z) for f in (problem.operator, F)), strict=True):
        np.testing.assert_allclose(ours, true, rtol=1e-12)
    np.testing.assert_allclose(jax.vmap(problem.operator)(np.eye(2)), jax.vmap(F)(np.eye(2)))


@pytest.mark.parametrize("code", [PLUS, MINUS, 41])
def test_a_deep_expression(read, code):
    x, value, slope = "v0", 0.5, 1.0
    for _ in range(5001):
        if code == 41:
            x, value, slope = (code, x), np.sin(value), np.cos(value) * slope
        else:
            sign = 1 - 2 * code
            x, value, slope = (code, "v0", x), 0.5 + sign * value, 1 + sign * slope
    found = with_slope(read(nl([(x, 0)], [FREE])).operator, np.array([0.5]))
    np.testing.assert_allclose([found[0][0], found[1][0, 0]], [value, slope], atol=1e-12)


ROWS = [((TIMES, "v0", "v2"), "v0", {1: 1.25}), ((EXP, "v1"), 2, {0: -1, 1: 3.75})]
PARTS = ROWS, [POSITIVE, FREE], [1, 2]
PLAIN = nl(*PARTS, defined=[({0: 1}, B)])
SAVED = {
    "windows": b"\xef\xbb\xbf" + PLAIN.replace(b"\n", b"\r\n"),
    "old mac": PLAIN.replace(b"\n", b"\r"),
    "comments": PLAIN.replace(b"\n", b"\t# caf\xe9 1 2\n\n"),
    "utf-16": PLAIN.decode().encode("utf-16"),
    "gzip": gzip.compress(PLAIN),
}


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved(read, name):
    np.testing.assert_allclose(read(SAVED[name]).operator(np.array([1.0, 0.0])), [2, -2])


def test_a_last_line_with_no_ending_may_have_been_cut(read):
    with pytest.warns(UserWarning, match=r"line \d+, has no line ending"):
        read(PLAIN[:-2])


@pytest.mark.parametrize("order", [None, "<"])
def test_a_cut_file_is_refused_with_the_place(read, order):
    whole = nl(*PARTS, defined=[({0: 1}, B)], order=order)
    for end in range(len(whole) - (0 if order else len("3.75\n") - 1)):
        with pytest.raises(ValueError, match=r"model.nl, (line|byte) \d+: "):
            read(whole[:end])


@pytest.mark.parametrize("order", [None, ">"])
def test_damage_gives_a_clear_error_or_a_model(read, order):
    rng, refused = np.random.default_rng(0), 0
    words = [
        b"-1",
        b"99999999999",
        b"nan",
        b"1e999",
        b"\n",
        b"o54\n",
        b"v9",
        b"\xff\xff",
        b"",
        b"0",
    ]
    for turn in range(1500):
        raw = nl(*PARTS, defined=[({0: 1}, B)], order=order)
        raw = nl([(A, (0, 2))], *PARTS[1:], B, order=order) if turn % 2 else raw
        for at in rng.integers(len(raw), size=rng.integers(1, 3)):
            new = words[rng.integers(len(words))] if rng.random() < 0.6 else rng.bytes(1)
            raw = raw[:at] + new + raw[at + rng.integers(3) :]
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                read(raw)
        except ValueError as error:
            assert re.search(
                r"model\.nl(, (line|byte) \d+:| cannot be solved| is not|: )", str(error)
            )
            refused += 1
    assert 750 < refused < 1500


SQUARE = nl([(A, "v0"), (B, 1)], [POSITIVE, FREE])
REFUSED = {
    "variable price is integer": SQUARE.replace(b" 0 0 0 0 0\n 0 0\n", b" 0 1 0 0 0\n 0 0\n"),
    "an objective, and row profit": nl([(A, "v0"), (B, 1)], [POSITIVE, FREE], objective="v0"),
    "row market calls the imported function gamma": SQUARE.replace(
        b"C1\n", b"F0 1 -1 gamma\nC1\nf0 1\n"
    ),
    "0 equations for 1 variables.*variable price": nl([(A, "v0"), (B, FREE)], [POSITIVE, FREE]),
    "rows profit and market both complement variable output": nl([(A, "v0")] * 2, [POSITIVE] * 2),
    "0 equations for 1 variables that": nl([(A, "v0"), (B, (0, 1))], [POSITIVE, FREE]),
    "variable price has the bounds 2.0 and 1.0": nl([(A, "v0"), (B, 1)], [POSITIVE, (2, 1)]),
    "row profit uses round": SQUARE.replace(b"C0\no2", b"C0\no57"),
    "variable output is in a special ordered set": SQUARE.replace(b"scale", b"sosno"),
    "line 18: variable 7 is not defined": SQUARE.replace(b"o2\nv0\nv1", b"o2\nv0\n\nv7"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_solved_is_refused_by_name(read, cause):
    with pytest.raises(ValueError, match=cause):
        read(REFUSED[cause], col="output\r\nprice\r\n", row="profit\nmarket\ncost\n")


def test_too_few_names(read):
    with pytest.raises(ValueError, match="model.col has 1 names, and its model needs 2"):
        read(SQUARE, col="output\n")
