"""Second-order cones: `gj.cone` with every solver, and `InteriorPoint` on cones of every kind."""

import collections
import pickle

import conic
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
import scipy.sparse
import test_trust
from reference import assert_same

import graal_jax as gj

IP, P = gj.InteriorPoint(), gj.prox
PATH_ALONE = gj.InteriorPoint(recover=False)
POINTS = np.array([[-2.0, 0.3, 0.5], [0.0, 1.0, 2.0], [3.0, 1.0, 2.0]])  # apex, edge, inside
CORNERS = np.array([[a * 0.1, b * 0.07, -0.05] for a in (-1, 1) for b in (-1, 1)])
TO_CORNERS = np.vstack([np.c_[np.eye(3), -np.cross(np.eye(3), r)][[2, 0, 1]] for r in CORNERS])
INVERSE_MASS = np.array([1.0, 1, 1, 405, 240, 201])


def projected(v, mu=1.0):
    t, length = v[:, 0], np.linalg.norm(v[:, 1:], axis=1)
    reach = np.maximum(t + mu * length, 0) / (1 + mu**2)
    edge = np.c_[reach, (mu * reach / np.maximum(length, 1e-300))[:, None] * v[:, 1:]]
    return np.where(((length <= mu * t) & (t >= 0))[:, None], v, edge)


def nearest(points, solver, **options):
    cost, within = lambda u: jnp.sum((u - points) ** 2) / 2, lambda u: gj.cone(u[:, 0], u[:, 1:])
    return gj.minimize(cost, 0 * points, inequalities=within, solver=solver, **options)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated(), gj.PrimalDual(), IP], ids=type)
def test_the_nearest_point_of_a_cone_and_its_multiplier(solver):
    sol, error = nearest(POINTS, solver), 1e-14 if solver is IP else 1e-6
    np.testing.assert_allclose(sol.value, projected(POINTS), atol=error, rtol=0)
    y = sol.multipliers.inequality
    np.testing.assert_allclose(np.c_[y.t, y.x], projected(-POINTS), atol=error, rtol=0)
    assert sol.violation <= error
    assert nearest(POINTS, solver, multipliers=(gj.cone(*y), None)).converged


def test_a_violation_is_the_norm_less_the_height():
    within = lambda z: gj.cone(1.0, z)
    sol = gj.solve(lambda z: z, np.array([3.0, 4]), inequalities=within, tol=0, max_steps=0)
    assert sol.violation == pytest.approx(4)


@pytest.mark.parametrize(
    ("limits", "error", "cause"),
    [
        ({"inequalities": lambda z: gj.cone(z[0], z[1])}, ValueError, "last axis"),
        ({"inequalities": lambda z: gj.cone(z, z)}, ValueError, "one for each cone"),
        ({"inequalities": lambda z: gj.cone(1, z.astype(complex))}, TypeError, "real"),
        ({"equalities": lambda z: gj.cone(1, z)}, TypeError, "among the inequalities"),
    ],
)
def test_refusals(limits, error, cause):
    with pytest.raises(error, match=cause):
        gj.solve(lambda z: z, np.ones(3), **limits)


def test_a_plain_norm_that_fails_points_to_the_cone():
    with pytest.warns(gj.ConvergenceWarning, match=r"gj\.cone"):
        gj.solve(lambda z: z, np.zeros(3), inequalities=lambda z: jnp.linalg.norm(z[1:]) - z[0])


@pytest.mark.slow
def test_blocks_of_cones_balls_norms_and_polyhedra():
    """Slopes, radii and weights of zero and inf are among them."""
    rng, slopes = np.random.default_rng(0), np.array([0.4, 0, 3])
    radii, weights, groups = np.array([0.5, 0, np.inf]), np.array([1.0, 0, 99]), np.arange(6) % 3
    proxes = P.second_order_cone(slopes), P.l2_ball(radii, 1.0, axis=1)
    prox = P.blocks((*proxes, P.group_lasso(weights, groups), P.simplex(), P.box(-0.1, 0.1)))
    start = np.zeros((3, 3)), np.zeros((3, 2)), np.zeros(6), np.zeros(3), np.zeros(2)
    A, b = rng.normal(size=(40, 26)), 5 * rng.normal(size=40)
    flat = lambda z: jnp.concatenate([x.ravel() for x in z])
    sol = gj.minimize(lambda z: jnp.sum((A @ flat(z) - b) ** 2) / 2, start, prox=prox, solver=IP)

    x = cp.Variable(26)
    limits = [cp.norm(x[3 * i + 1 : 3 * i + 3]) <= slopes[i] * x[3 * i] for i in (0, 2)]
    limits += [x[3] >= 0, x[4:6] == 0, cp.norm(x[9:11] - 1) <= 0.5, x[11:13] == 1]
    limits += [x[21:24] >= 0, cp.sum(x[21:24]) == 1, cp.abs(x[24:]) <= 0.1]
    norms = sum(weights[i] * cp.norm(x[15 + i : 21 : 3]) for i in range(3))
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + norms), limits).solve(cp.CLARABEL)
    np.testing.assert_allclose(flat(sol.value), x.value, atol=2e-4)
    assert sol.residual < 1e-12 and sol.num_steps < 25
    assert not sol.value[2][2::3].any() and not sol.value[0][1, 1:].any()


@pytest.mark.slow
def test_a_cost_that_is_not_convex_ends_on_no_maximum():
    """Newton's step from here leads straight to the hilltop at zero."""
    cost = lambda z: -z @ (np.array([1.0, 2, 3]) * z)
    sol = gj.minimize(cost, np.array([0.1, 0.1, 0.1]), prox=P.l2_ball(), solver=IP)
    np.testing.assert_allclose(abs(sol.value), [0, 0, 1], atol=1e-6)
    assert not sol.is_minimum and "not found convex" in sol.message


@pytest.mark.slow
@pytest.mark.parametrize("F", [jnp.positive, jnp.sinh])
def test_conflicting_cones_are_named(F):
    centres = np.array([[0.0, 0], [3, 0], [0, 0]])
    discs = lambda z: {"discs": gj.cone(np.array([1.0, 1, 50]), z[None] - centres)}
    with pytest.warns(gj.ConvergenceWarning, match=r"infeasible.*\['discs'\]\[0\]"):
        sol = gj.solve(F, np.zeros(2), inequalities=discs, solver=PATH_ALONE)
    assert sol.status == gj.Status.NO_SOLUTION


@pytest.mark.slow
def test_a_players_own_cone():
    """The first stays within 1 of the second, who does as it likes."""
    costs = [
        lambda x: jnp.sum((x[0] - np.array([4.0, 5])) ** 2),
        lambda x: jnp.sum((x[1] - 1) ** 2),
    ]
    game = {"own_inequalities": [lambda x: gj.cone(1.0, x[0] - x[1]), None]}
    sol = gj.nash(costs, [np.zeros(2)] * 2, solver=PATH_ALONE, **game)
    np.testing.assert_allclose(sol.value, [[1.6, 1.8], [1, 1]], atol=1e-13)


@pytest.mark.slow
def test_gains_under_a_cone():
    cost, within = lambda x: jnp.sum((x[0] - np.array([3.0, 4])) ** 2), lambda x: gj.cone(1.0, x[0])
    gain = jax.jit(lambda x: gj.nash_gains([cost], [x], inequalities=within)[0])
    assert gain(np.zeros(2)) == pytest.approx(9) and gain(np.array([3.0, 4])) == np.inf


def pushed_box(mu, free, is_exact, compliance=0.0, **options):
    after = lambda r: free + INVERSE_MASS * (r.ravel() @ TO_CORNERS)

    def F(r):
        u = (TO_CORNERS @ after(r)).reshape(4, 3) + compliance * r
        return u.at[:, 0].add(mu * jnp.linalg.norm(u[:, 1:], axis=1)) if is_exact else u

    options = {"prox": P.second_order_cone(mu), "solver": PATH_ALONE} | options
    sol = gj.solve(F, np.zeros((4, 3)), **options)
    return after(sol.value), sol


@pytest.mark.slow
def test_coulombs_law_where_a_box_slides_and_where_it_sticks():
    """It loses `mu` times its weight's impulse, or all its speed. A norm's slope is NaN at 0."""
    for speed in (1.0, 0.02, 0.0):
        found, _ = pushed_box(0.5, np.array([speed, 0, -0.1, 0, 0, 0]), True)
        np.testing.assert_allclose(found, [max(speed - 0.05, 0), 0, 0, 0, 0, 0], atol=1e-13)


def nearest_in_a_cone(target, **options):
    """In the metric of weights 4 and 1 on t and x, by a matrix whose free part is eliminated."""
    F = lambda z: np.array([4.0, 1, 1]) * (z - target)
    options |= {"inequalities": lambda z: gj.cone(z[0], z[1:]), "solver": gj.InteriorPoint()}
    return gj.solve(F, jnp.zeros(3), **options)


@pytest.mark.slow
def test_newtons_opening_ends_a_batch_on_the_edge_at_the_apex_and_inside():
    targets = np.random.default_rng(0).normal(size=(200, 3)) * 2
    sol = jax.vmap(nearest_in_a_cone)(targets)
    t, length = targets[:, :1], np.linalg.norm(targets[:, 1:], axis=1, keepdims=True)
    edge = np.maximum(4 * t + length, 0) / 5 * np.c_[np.ones(200), targets[:, 1:] / length]
    np.testing.assert_allclose(sol.value, np.where(length <= t, targets, edge), atol=1e-14)
    assert sol.converged.all() and not sol.state.course.first.any()  # no attempt has begun


@pytest.mark.slow
def test_in_float32_neither_a_weak_curvature_nor_the_unit_of_a_cone_matters():
    programs, kinds, planted = conic.drawn(280)
    regular = [i for i, kind in enumerate(kinds) if kind == "regular"]
    p, x = conic.Program(*(a[regular] for a in programs)), np.stack([planted[i] for i in regular])
    weak = p._replace(P=1e-4 * p.P, q=p.q + (1 - 1e-4) * np.einsum("bij,bj->bi", p.P, x))
    others = p._replace(G=1e10 * p.G, h=1e10 * p.h), p._replace(P=1e-12 * p.P, q=1e-12 * p.q)
    for changed in (weak, *others):
        value, status, _ = conic.compiled(300)(conic.Program(*(a.astype("f4") for a in changed)))
        assert (status == gj.Status.CONVERGED).all() and np.abs(np.array(value) - x).max() < 1e-2


@pytest.mark.slow
def test_the_opening_can_be_split_at_any_step_and_fills_a_history():
    run = jax.jit(lambda steps, state: nearest_in_a_cone(target, max_steps=steps, state=state))
    target = np.array([0.5, 3, -4])
    whole, sol = nearest_in_a_cone(target, history=True, max_steps=20), run(0, None)
    steps = int(whole.num_steps)
    assert steps > 3 and np.isfinite(whole.history.residual).sum() == steps
    for _ in range(steps):
        assert not sol.converged
        sol = run(1, sol.state)
    assert sol.converged and sol.num_steps == steps
    np.testing.assert_allclose(sol.value, [1.4, 0.84, -1.12], atol=1e-14)


def test_a_split_solve_takes_the_same_steps():
    free = np.array([0.3, -0.2, -0.1, 0, 0, 2])
    whole = pushed_box(0.5, free, True)[1]
    assert whole.num_steps > 3
    with pytest.warns(gj.ConvergenceWarning):
        state = pickle.loads(pickle.dumps(pushed_box(0.5, free, True, max_steps=3)[1].state))
    rest = pushed_box(0.5, free, True, state=state)[1]
    assert_same((rest.value, rest.num_steps), (whole.value, whole.num_steps))
    found = pushed_box(0.5, np.array([1, 0, -0.1, 0, 0, 0]), True, state=state)[0]
    np.testing.assert_allclose(found[0], 0.95)


@pytest.mark.slow
def test_the_gradient_of_a_motion_whose_forces_are_not_unique():
    def speed(mu, free):
        found, sol = pushed_box(mu, free, False, solver=IP, max_steps=100)
        return jnp.where(sol.converged, found[0], jnp.nan)

    rng, run = np.random.default_rng(1), jax.jit(jax.vmap(jax.value_and_grad(speed)))
    mu, size = rng.uniform(0.2, 0.9, 200), 10 ** rng.uniform(-3, 0, (200, 1))
    free = size * rng.normal(size=(200, 6)) * [1, 1, 0, 0, 0, 3] + [0, 0, -0.1, 0, 0, 0]
    (_, slope), (above, _), (below, _) = (run(mu + h, free) for h in (0, 1e-6, -1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_under_coulombs_law_a_gradient_is_right_or_nan_and_compliance_makes_it_finite():
    def speed(mu, free, compliance):
        return pushed_box(mu, free, True, compliance, solver=IP, max_steps=500)[0][0]

    rng, run = np.random.default_rng(2), jax.jit(jax.vmap(jax.value_and_grad(speed), (0, 0, None)))
    mu, size = rng.uniform(0.2, 0.9, 200), 10 ** rng.uniform(-3, 0, (200, 1))
    free = size * rng.normal(size=(200, 6)) * [1, 1, 0, 0, 0, 3] + [0, 0, -0.1, 0, 0, 0]
    for compliance in (0.0, 1e-4):
        (_, slope), (above, _), (below, _) = (
            run(mu + h, free, compliance) for h in (0, 1e-6, -1e-6)
        )
        is_right = np.isclose(slope, (above - below) / 2e-6, rtol=1e-3, atol=1e-6)
        assert is_right.all() if compliance else (is_right | np.isnan(slope)).all()
        assert compliance or 40 < is_right.sum() < 160


@pytest.mark.slow
def test_a_sparse_chain_of_contacts_its_gradient_and_its_export():
    rng, count = np.random.default_rng(0), 400
    W = scipy.sparse.diags_array([-1.0, 2.5, -1.2], offsets=[-4, 0, 4], shape=(3 * count,) * 2)
    v, mu = rng.normal(size=(count, 3)), rng.uniform(0, 1, count) * (np.arange(count) % 9 > 0)
    forces = projected(v, mu)
    q, matrix = (forces - v).ravel() - W @ forces.ravel(), gj.sparse_matrix(W)

    def solve(q):
        F = lambda r: (matrix @ r.ravel() + q).reshape(count, 3)
        return gj.solve(F, 0 * v, prox=P.second_order_cone(mu), solver=gj.Auto())

    sol, move = solve(q), rng.normal(size=q.size)
    assert sol.solver == "InteriorPoint" and sol.num_steps < 25
    np.testing.assert_allclose(sol.value, forces, atol=1e-13)
    slope = jax.jit(lambda q: jax.jvp(lambda q: solve(q).value, (q,), (move,))[1])(q)
    np.testing.assert_allclose(slope, (solve(q + 1e-8 * move).value - forces) / 1e-8, atol=1e-5)
    exported = jax.export.export(jax.jit(lambda q: solve(q).value))(q)
    np.testing.assert_allclose(exported.call(q), forces, atol=1e-6)


@pytest.mark.slow
@pytest.mark.status
@pytest.mark.parametrize(("dtype", "share"), [("f8", 0.99), ("f4", 0.97)])
def test_no_status_is_wrong(dtype, share):
    counts = collections.Counter(verdict for *_, verdict in conic.verdicts(700, dtype))
    assert not counts["wrong"] and counts["right"] >= share * 700, counts


@pytest.mark.slow
@pytest.mark.parametrize("prox", ["l2_ball", "group_lasso", "second_order_cone"])
def test_no_false_claim_in_float32_whatever_the_units(prox):
    """With units a million apart within one cone, it may fail."""
    rng = np.random.default_rng(0)
    draws = [planted.draw(rng, "solve", prox, span) for span in (0, 1, 3) for _ in range(20)]
    converged, error = test_trust.run("solve", prox, "InteriorPoint", "float32", draws, 300)
    assert error[converged].max() <= planted.WRONG["float32"] and converged[:40].all()


@pytest.mark.slow
def test_no_gradient_is_wrong():
    counts = collections.Counter(verdict for _, verdict in conic.slope_verdicts(350))
    assert not counts["wrong"] and counts["right"] > 100 and counts["missing"] <= 2, counts


@pytest.mark.slow
def test_far_out_on_a_parabola_no_claim_is_false():
    """The least `k x - y` with `y^2 <= x` is at `y = 1 / 2k`, and with k = 0 there is none.

    Far out the cost is right to 1e-6, and y to the root of that.
    """

    def solve(k, least):
        within = lambda z: (gj.cone(z[0] + 1, [z[0] - 1, 2 * z[1]]), least - z[1])
        options = {"inequalities": within, "solver": PATH_ALONE, "max_steps": 200}
        return gj.minimize(lambda z: k * z[0] - z[1], np.zeros(2), **options)

    k = np.r_[np.logspace(0, -7, 8), 0, np.ones(9)]
    least = np.r_[np.zeros(9), np.logspace(0, 8, 9)]
    sol = jax.device_get(jax.jit(jax.vmap(solve))(k, least))
    best = np.maximum(1 / np.maximum(2 * k, 1e-300), least)
    np.testing.assert_allclose(sol.value[sol.converged, 1], best[sol.converged], rtol=1e-3)
    assert sol.converged[:3].all() and not (sol.status == gj.Status.NO_SOLUTION)[k > 0].any()


@pytest.mark.slow
def test_neither_a_far_limit_nor_the_unit_of_a_linear_cost_matters():
    def solve(limit, unit):
        within = lambda z: (gj.cone(1.0, z), z[0] - limit, gj.cone(limit, z + 1))
        cost = lambda z: unit * (3 * z[0] + 4 * z[1])
        return gj.minimize(cost, np.zeros(2), inequalities=within, solver=IP)

    limits, units = np.meshgrid([5, 1e5, 1e15, 1e20, np.inf], [1e-8, 1, 1e8])
    sol = jax.jit(jax.vmap(solve))(limits.ravel(), units.ravel())
    assert sol.is_minimum.all()
    np.testing.assert_allclose(sol.value, np.tile([-0.6, -0.8], (15, 1)), atol=1e-9)
