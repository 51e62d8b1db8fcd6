"""Logistic regression, games and fixed points, against the libraries made for them."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from sklearn.datasets import load_svmlight_file

import graal_jax as gj
from bench import in_numpy, suite_problems
from bench.measure import TOL, Entry, checked, fastest, on_cpu, race, tuned

Rows = list[dict[str, Any]]
FAST = gj.Accelerated()


def logistic(name: str, data: Path) -> Rows:
    A, b = load_svmlight_file(str(data / name))
    problem = gj.problems.logistic_regression(A, b)
    gamma = float(problem.gamma)
    error = lambda x: in_numpy.logistic_residual(np.ravel(x), A, b, gamma)
    ours = checked("Accelerated", lambda: problem.solve(solver=FAST, tol=TOL).value, error)

    def peers() -> list[Entry]:
        import jaxopt
        from skglm import SparseLogisticRegression
        from sklearn.linear_model import LogisticRegression

        rows, columns, dense = A.copy(), A.tocsc(), jnp.asarray(A.toarray())
        for M in (rows, columns):
            M.indices, M.indptr = M.indices.astype(np.int32), M.indptr.astype(np.int32)

        def skglm(X: Any, tol: float) -> Any:
            model = SparseLogisticRegression(
                gamma / len(b), tol=tol, max_iter=200, fit_intercept=False
            )
            return model.fit(X, b).coef_

        def liblinear(tol: float) -> Any:
            options = {"solver": "liblinear", "fit_intercept": False, "random_state": 0}
            return (
                LogisticRegression(l1_ratio=1, C=1 / gamma, tol=tol, **options).fit(rows, b).coef_
            )

        @jax.jit(static_argnums=1)
        def fista(A: Any, step: float) -> Any:
            loss = lambda x, A: jnp.sum(jax.nn.softplus(-b * (A @ x)))
            solver = jaxopt.ProximalGradient(
                loss, jaxopt.prox.prox_lasso, stepsize=step, maxiter=20_000, tol=TOL / 2
            )
            return solver.run(jnp.zeros(A.shape[1]), gamma, A).params

        ladder, step = 10.0 ** -np.arange(9, 15), 4 / np.linalg.eigvalsh((A.T @ A).toarray())[-1]
        forms = (columns, np.asfortranarray(A.toarray()))
        return [
            fastest(tuned("skglm", functools.partial(skglm, X), error, ladder) for X in forms),
            # Its line search stalls above the tolerance, so it gets the step 1 / L.
            checked("JAXopt FISTA", lambda: fista(dense, float(step)), error),
            tuned("liblinear", liblinear, error, [1e-6, 1e-8]),
        ]

    return race(f"logistic regression, {name.removesuffix('.bz2')}", [ours], peers)


def _highs(A: np.ndarray, method: str) -> tuple[np.ndarray, np.ndarray]:
    m, n = A.shape
    cost, bounds = np.append(np.zeros(m), 1), [(0, None)] * m + [(None, None)]
    out = scipy.optimize.linprog(
        cost, np.c_[A.T, -np.ones(n)], np.zeros(n), [1 - cost], [1], bounds, method
    )
    return out.x[:m], -out.ineqlin.marginals


def _mpax(tol: float, A: Any) -> tuple[Any, Any]:
    import mpax

    m, n = A.shape
    cost, lower = jnp.zeros(m + 1).at[m].set(1), jnp.zeros(m + 1).at[m].set(-jnp.inf)
    constraints = (1 - cost[None], jnp.ones(1), jnp.c_[-A.T, jnp.ones(n)], jnp.zeros(n))
    program = mpax.create_lp(cost, *constraints, lower, jnp.full(m + 1, jnp.inf), False)
    out = mpax.r2HPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=200_000).optimize(program)
    return out.primal_solution[:m], out.dual_solution[1:]


def games(count: int, n: int) -> Rows:
    payoffs = np.random.default_rng(0).normal(size=(count, n, n))
    on_device, error = jnp.asarray(payoffs), lambda z: in_numpy.duality_gap(payoffs, *z)
    solver = gj.PrimalDual() if count == 1 else gj.Auto()
    solve = lambda A, tol: gj.problems.matrix_game(A).solve(solver=solver, tol=tol).value
    ladder = [1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8]
    run = lambda tol: gj.batch(solve, (0, None))(on_device, tol)
    ours = tuned(type(solver).__name__, run, error, ladder)

    def peers() -> list[Entry]:
        method = "highs-ds" if n < 100 else "highs-ipm"
        highs = lambda: tuple(
            map(np.array, zip(*(_highs(A, method) for A in payoffs), strict=True))
        )
        # One game after another is far faster than `vmap` on a CPU, for MPAX as for us.
        each = jax.lax.map if on_cpu() else lambda fn, As: jax.vmap(fn)(As)
        mapped = jax.jit(lambda tol, As: each(functools.partial(_mpax, tol), As), static_argnums=0)
        mpax = tuned("MPAX", lambda tol: mapped(tol, on_device), error, ladder[1:])
        return [checked("HiGHS", highs, error), mpax] if on_cpu() else [mpax]

    return race(f"{count:,} game{'s' * (count > 1)} of {n} x {n}", [ours], peers, rounds=3)


def fixed_point(name: str) -> Rows:
    if name == "balls":
        problem = gj.problems.random_balls(0)
        origin, centers, _, radii = jax.device_get(problem.args)
        residual = lambda x: in_numpy.balls_by_projection(centers, radii)(x - origin)
        T = lambda x, args: x - problem.operator(x, *args)
    else:
        problem = suite_problems.value_iteration(0)
        P, rewards = jax.device_get(problem.args)
        residual = lambda v: v - (rewards + 0.99 * (P @ v).reshape(rewards.shape)).max(1)
        T = lambda v, args: suite_problems.bellman(v, *args)
    z0, args, error = problem.z0, problem.args, lambda x: np.linalg.norm(residual(x))
    solve = jax.jit(lambda args: gj.fixed_point(T, z0, (args,), solver=FAST, tol=TOL).value)
    ours = checked("Accelerated", lambda: solve(args), error)

    def peers() -> list[Entry]:
        import jaxopt
        import optimistix as optx

        def optimistix(method: Any) -> Entry:
            @jax.jit
            def run(args: Any, tol: Any) -> Any:
                solver = method(0.0, tol, norm=optx.two_norm)
                limit = 20 if method is optx.Newton else 20_000
                return optx.fixed_point(T, solver, z0, args, max_steps=limit, throw=False).value

            label = f"Optimistix {method.__name__}"
            return tuned(label, lambda tol: run(args, tol), error, [1e-6, 1e-7])

        def anderson(memory: int, ridge: float) -> Entry:
            solver = jaxopt.AndersonAcceleration(T, memory, maxiter=2000, tol=TOL, ridge=ridge)
            run = jax.jit(lambda args: solver.run(z0, args).params)
            label = "JAXopt Anderson"
            return checked(label, lambda: run(args), error)

        return [
            fastest(map(optimistix, (optx.FixedPointIteration, optx.Newton))),
            fastest(anderson(memory, ridge) for memory in (5, 20) for ridge in (1e-5, 1e-12)),
        ]

    return race(f"fixed point, {name}", [ours], peers)
