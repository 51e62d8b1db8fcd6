"""The stages of `InteriorPoint`, its test of an answer, and the size of each solver's program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.interpreters.partial_eval import dce_jaxpr
from reference import affine, quietly

import graal_jax as gj
from graal_jax._solve import programs, stages
from graal_jax._tracing import _jaxprs

IP, PLAIN = gj.InteriorPoint(), gj.InteriorPoint(recover=False)


def program(P, q, G, h, solver=IP, **options):
    cost = lambda x: x @ P @ x / 2 + q @ x
    return gj.minimize(cost, 0 * q, inequalities=lambda x: G @ x - h, solver=solver, **options)


BOX = np.r_[np.eye(2), -np.eye(2)]
CURVED = np.diag([1.0, 2]), np.array([-3.0, 1]), BOX, np.ones(4)
LINEAR = np.zeros((2, 2)), *CURVED[1:]
INFEASIBLE = *CURVED[:3], np.array([1.0, 1, -2, 1])


@pytest.mark.slow
def test_a_stage_is_compiled_when_a_solve_first_reaches_it(monkeypatch):
    traced, advanced = [], stages.Driver.advanced
    noting = lambda self, progress, number: (
        traced.append(number) or advanced(self, progress, number)
    )
    monkeypatch.setattr(stages.Driver, "advanced", noting)
    np.testing.assert_allclose(program(*CURVED).value, [1, -0.5])
    assert traced == []
    np.testing.assert_allclose(program(*LINEAR).value, [1, -1])
    assert traced == [0, 1]
    with quietly():
        assert program(*INFEASIBLE).status == gj.Status.NO_SOLUTION
        program(*INFEASIBLE), program(*LINEAR)
    assert traced == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [IP, gj.AGRAAL()], ids=["InteriorPoint", "AGRAAL"])
def test_a_gradient_outside_jit_shares_the_programs_of_the_solve(solver, monkeypatch):
    root = lambda c: gj.solve(lambda z, c: z**3 + z - c, np.zeros(1), (c,), solver=solver).value[0]
    assert root(jnp.float64(2)) == pytest.approx(1)
    monkeypatch.setattr(programs, "_Solve", None)  # so that no solve can be traced
    assert jax.grad(root)(jnp.float64(2)) == pytest.approx(1 / 4)


@pytest.mark.slow
def test_an_instance_may_differ_by_its_index_alone():
    F = lambda z: z - jax.lax.axis_index("i").astype(float)
    solve = lambda: gj.solve(F, np.zeros(1), solver=PLAIN).value[0]
    np.testing.assert_allclose(jax.vmap(solve, axis_name="i", axis_size=3)(), range(3), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("data", [CURVED, LINEAR, INFEASIBLE], ids=["guess", "path", "recovery"])
def test_a_split_solve_has_the_same_steps_and_history(data):
    with quietly():
        whole, state = program(*data, history=True, max_steps=40), None
        for step in range(whole.num_steps):
            part = program(*data, history=True, max_steps=1, state=state)
            state = part.state
            assert part.num_steps == step + 1
            residuals = part.history.residual[0], whole.history.residual[step]
            assert part.num_steps < whole.num_steps or part.residual == residuals[0]
            np.testing.assert_allclose(*residuals, atol=1e-9)
            assert part.status == (whole.status if step + 1 == whole.num_steps else 1)
    assert whole.num_steps > 1 and np.isnan(whole.history.residual[whole.num_steps :]).all()


@pytest.mark.slow
def test_without_recovery_a_failed_path_is_a_status_and_can_be_continued():
    solve = jax.jit(lambda *data: program(*data, solver=PLAIN))
    np.testing.assert_allclose(solve(*LINEAR).value, [1, -1])
    failed = solve(*INFEASIBLE)
    assert failed.status == gj.Status.STALLED and "recover=True" in failed.message
    top = solve(-CURVED[0], np.zeros(2), *CURVED[2:])
    assert top.converged and not top.is_minimum
    with quietly():
        assert program(*INFEASIBLE, state=failed.state).status == gj.Status.NO_SOLUTION
    with pytest.raises(TypeError, match="recover"):
        gj.InteriorPoint(recover="no")


@pytest.mark.slow
def test_guesses_in_any_units_and_with_dependent_rows():
    """The nearest point to a target within a cone, which is a least squares problem in its dual."""
    rng = np.random.default_rng(0)
    G, targets = rng.normal(size=(200, 8, 5)), rng.normal(size=(200, 5))
    G[::4, 1] = G[::4, 0]
    nearest = [t - scipy.optimize.nnls(g.T, t)[0] @ g for g, t in zip(G, targets, strict=True)]
    units, rows = (10.0 ** rng.integers(-4, 5, (200, n)) for n in (5, 8))

    def solve(G, target, units, rows):
        sol = program(
            jnp.diag(units**2), -units * target, rows[:, None] * G * units[None], np.zeros(8)
        )
        return sol.converged, units * sol.value

    converged, found = gj.batch(solve)(G, targets, units, rows)
    assert converged.all()
    np.testing.assert_allclose(found, nearest, atol=1e-9)


@pytest.mark.slow
def test_a_guess_with_more_active_rows_than_unknowns_is_not_taken():
    """Its matrix is singular but for rounding, and its multipliers of 1e15 would hide the cost."""
    rng, count = np.random.default_rng(0), 2000
    L, G, A = (rng.normal(size=(count, rows, 5)) for rows in (5, 8, 2))
    P, x, is_active = L @ L.mT + np.eye(5) / 10, rng.random((count, 5, 1)), np.arange(8) < 2
    q = -P @ x - G[:, is_active].sum(1)[..., None] - A.mT @ rng.normal(size=(count, 2, 1))
    h = (G @ x)[..., 0] + rng.random((count, 8)) * ~is_active[None]

    def solve(P, q, G, h, A, b):
        options = {"prox": gj.prox.nonnegative(), "equalities": lambda x: A @ x - b}
        sol = program(P, q, G, h, **options)
        return sol.converged, sol.value

    converged, found = gj.batch(solve)(P, q[..., 0], G, h, A, (A @ x)[..., 0])
    assert converged.all()
    np.testing.assert_allclose(found, x[..., 0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [IP, gj.PrimalDual()], ids=type)
def test_a_limit_far_from_the_start_is_still_a_limit(solver):
    """A slack of 1e30 otherwise stands for none. The last program has no limits indeed."""
    rng = np.random.default_rng(0)
    G, starts = rng.normal(size=(120, 9, 6)), np.repeat([1e30, 1e32, 1e50], 40)
    h, starts[-1] = np.ones((120, 9)), 0
    h[-1] = np.inf

    def status(G, h, start):
        options = {"inequalities": lambda x: G @ x - h, "solver": solver, "max_steps": 3000}
        return gj.minimize(lambda x: -jnp.sum(G @ x), jnp.full(6, start), **options).status

    is_denied = gj.batch(status)(G, h, starts) == gj.Status.NO_SOLUTION
    assert np.flatnonzero(is_denied).tolist() == [119]


@pytest.mark.slow
@pytest.mark.parametrize("gap", [1e-14, 1e-12, 1e-9])
def test_a_steep_slope_next_to_a_pole_excuses_no_residual(gap):
    sol = gj.complementarity(lambda z: jnp.log(z - 1), 1 + gap, lower=1, solver=IP)
    assert sol.value == pytest.approx(2, rel=1e-12)


def test_a_multiple_root_at_zero():
    sol = gj.solve(lambda z: jnp.stack([z[0] ** 3, z[1] - 2]), np.ones(2), solver=IP)
    assert sol.value.tolist() == [0, 2] and sol.num_steps < 60


@pytest.mark.slow
def test_a_convex_program_needs_no_recovery_where_meeting_a_constraint_raises_its_cost():
    rng = np.random.default_rng(0)
    L, x = rng.normal(size=(64, 10, 10)), rng.normal(size=(64, 10))
    P = L @ L.mT / 10 + 0.1 * np.eye(10)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    q = -np.einsum("bij,bj->bi", P, x) - np.exp(x) - rng.uniform(0.4, 4, (len(x), 1)) * x

    def solve(P, q, solver):
        cost = lambda x: x @ (P @ x / 2 + q) + jnp.sum(jnp.exp(x))
        return gj.minimize(cost, 0 * q, inequalities=lambda x: x @ x - 1, solver=solver)

    sols, plain = ([solve(*d, solver) for d in zip(P, q, strict=True)] for solver in (IP, PLAIN))
    np.testing.assert_allclose([sol.value for sol in sols], x, atol=1e-12)
    assert [sol.num_steps for sol in sols] == [sol.num_steps for sol in plain]


def test_a_step_that_overshoots_is_halved():
    """From 2 away, Newton's whole steps on the arctangent grow without end."""
    sol = gj.solve(lambda z: jnp.arctan(z - 1), np.full(1, 3.0), solver=PLAIN, history=True)
    half = 2 - np.arctan(2) * 5 / 2
    assert sol.history.residual[0] == pytest.approx(abs(np.arctan(half)))
    assert sol.converged and sol.value == pytest.approx(1) and sol.num_steps <= 6


@pytest.mark.slow
def test_a_start_that_is_wild_even_at_its_base_does_not_retreat_for_ever():
    """The first step ends where the force on the bound is huge, and Newton's next one fails."""
    F = lambda z: jnp.array([z[0] - 1e9, 3 * z[0] ** 2, jnp.arctan(z[2] - 20 * (z[0] / 1e9) ** 2)])
    lower = np.array([-np.inf, 1e9, -np.inf])
    sol = gj.complementarity(F, np.zeros(3), lower=lower, solver=IP, max_steps=2000)
    np.testing.assert_allclose(sol.value, [1e9, 1e9, 20])


@pytest.mark.slow
def test_an_obstacle_on_a_fine_mesh_takes_few_steps():
    n = 3000
    floor = 0.2 - 4 * (np.linspace(0, 1, n) - 0.3) ** 2
    F = lambda u: 3 + jnp.sinh(u) - n * n * jnp.diff(jnp.pad(u, 1), 2)
    sol = gj.complementarity(F, np.maximum(floor, 0), lower=floor, solver=IP, max_steps=30)
    assert abs(np.minimum(F(sol.value), sol.value - floor)).max() < 1e-7


M, b = np.eye(10) + np.tri(10), np.ones(10)
curved = lambda z, M, b: affine(z, M, b) + z**3
lcp = lambda F, solver: lambda b: gj.complementarity(F, 0 * b, (M, b), solver=solver).value
game = lambda b: gj.problems.matrix_game(M * b[None]).solve(solver=gj.PrimalDual()).value
qp = lambda solver: lambda b: program(M + M.T, b, M, b, solver).value
MOST_EQUATIONS = {
    "AGRAAL": (lcp(affine, gj.AGRAAL()), 1700),
    "Accelerated": (lcp(affine, gj.Accelerated()), 3750),
    "PrimalDual": (game, 5750),
    "LCP": (lcp(affine, IP), 6200),
    "QP": (qp(IP), 10_000),
    "QP, no recovery": (qp(PLAIN), 4900),
    "curved": (lcp(curved, IP), 9600),
    "curved, no recovery": (lcp(curved, PLAIN), 4600),
}


def equations(fn):
    return list(_jaxprs.equations(jax.make_jaxpr(fn)(b).jaxpr))


@pytest.mark.parametrize("name", MOST_EQUATIONS)
def test_a_program_has_not_grown(name):
    """The time to compile goes with this. A cap is lowered when its program shrinks."""
    fn, most = MOST_EQUATIONS[name]
    count = len(equations(fn))
    assert 0.8 * most < count <= most


def test_an_affine_step_of_the_first_two_stages_has_no_loop_or_branch_on_the_data():
    is_step = lambda x: "graal_step" in str(x.source_info.name_stack)
    found = [x for x in equations(qp(PLAIN)) if is_step(x)]
    waits = [x for x in found if x.primitive.name in ("while", "cond")]
    assert len(found) > 100 and all(x.params.get("branches_platforms") for x in waits)


@pytest.mark.parametrize("solve", [lcp(curved, PLAIN), lambda b: on_a_sphere(b).value])
def test_on_an_accelerator_a_curved_step_waits_only_for_its_line_search(solve, as_on_a_gpu):
    def reads_data(loop):
        test = loop.params["cond_jaxpr"].jaxpr
        used = dce_jaxpr(test, [True])[1]
        return [x.aval.dtype for x, on in zip(test.invars, used, strict=True) if on] != ["i4"]

    is_step = lambda x: "graal_step" in str(x.source_info.name_stack)
    found = [x for x in equations(solve) if is_step(x) and x.primitive.name in ("while", "cond")]
    assert {x.primitive.name for x in found} == {"while"}
    assert len(found) > 3 and sum(map(reads_data, found)) == 1


def on_a_sphere(b, solver=PLAIN):
    return gj.minimize(lambda x: x @ M @ x, b, equalities=lambda x: x @ x - 1, solver=solver)


NO_ROOT = [
    lambda x, y: (1 / (x - 1), y - 1),
    lambda x, y: (1 / (x - y), x + y - 2),
    lambda x, y: (jnp.sin(x) + 1.5, y - 1),
    lambda x, y: (jnp.cbrt(x - 1) + (x >= 1).astype(x.dtype) - 0.5, y - 1),
    lambda x, y: (jnp.sqrt(abs(x - 1)) + 0.01, y - 1),
    lambda x, y: (jnp.tanh(x - y) - 0.5, jnp.tanh(x - y) + 0.5),
    lambda x, y: ((x - y) ** 2 + 1, x - y),
    lambda x, y: (x * y - 1, x),
    lambda x, y: (x - y + 1 + jnp.sin(y - x) / 10, y - x + 1),
]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_large_terms_make_no_root_of_a_pole_a_jump_or_a_far_point(dtype):
    """The last F has a root, to show that the same program can converge."""
    rows = [*NO_ROOT, lambda x, y: (x**3 - 8, y - x)]
    choices = [lambda z, f=f: jnp.stack(f(*z)) for f in rows]
    near = [(0, 0), (1 + 1e-7, 1), (0.999, 3), (-3, 0.5), (np.pi / 2, 1), (1e3, 1e3)]
    starts = np.array([*near, (1e6, 1e6), (1e8, 1e8), (-1e9, 1e9), (1e16, 1e16)], dtype)

    def converges(kind, start):
        F = lambda z: jax.lax.switch(kind, choices, z)
        return gj.solve(F, start, solver=IP, max_steps=300).converged

    kinds = np.repeat(np.arange(len(rows), dtype="i4"), len(starts))
    found = gj.batch(converges)(kinds, np.tile(starts, (len(rows), 1))).reshape(len(rows), -1)
    assert not found[:-1].any() and found[-1, 1:8].all()


@pytest.mark.slow
def test_a_start_far_along_a_ray_makes_no_minimum_of_an_unbounded_cost():
    def converges(start):
        cost = lambda x: (x[0] - 3 * x[1]) ** 2 - x[1]
        return gj.minimize(cost, start * np.array([3.0, 1]), solver=IP, max_steps=300).converged

    assert not gj.batch(converges)(10.0 ** np.arange(0, 19, 2)).any()


@pytest.mark.slow
def test_a_row_may_be_infeasible_by_the_rounding_of_the_data_and_no_more():
    def solve(limit):
        options = {"prox": gj.prox.nonnegative(), "inequalities": lambda x: x[0] - limit}
        cost = lambda x: x[0] + (x.sum() - 1) ** 2
        return gj.minimize(cost, np.zeros(2), solver=IP, max_steps=200, **options)

    np.testing.assert_allclose(solve(0.3 - 3 * 0.1).value, [0, 1])
    with quietly():
        assert not solve(-1e-9).converged
