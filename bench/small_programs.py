"""`InteriorPoint` on many small problems, and on one large one, against its peers."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import graal_jax as gj
from bench.measure import Entry, checked, fastest, on_cpu, race, tuned

Rows = list[dict[str, Any]]
SOLVER = gj.InteriorPoint()
COUNT, N, INEQUALITIES, EQUALITIES = 10_000, 20, 20, 5
_LADDER = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12)


def _times(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", A, x)


def _definite(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    L = rng.normal(size=(count, n, n))
    return L @ L.mT / n + 0.1 * np.eye(n)


def _complementary(rng: np.random.Generator, shape: Any, share: float) -> tuple[Any, Any]:
    on, size = rng.random(shape) < share, rng.uniform(0.1, 1, shape)
    return on * size, ~on * size


def _worst(solution: np.ndarray) -> Any:
    return lambda x: np.abs(x - solution).max()


def by_clarabel(programs: Any, tol: float, updates: bool) -> np.ndarray:
    """Its sparse matrices are made beforehand. With `updates`, one solver object takes them all."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable = False, False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones, data = programs
    solver, found = None, []
    for P, q, A, b in data:
        if solver is not None and updates:
            solver.update(P=P.data, q=q, A=A.data, b=b)
        else:
            solver = clarabel.DefaultSolver(P, q, A, b, cones, settings)
        found.append(solver.solve().x)
    return np.array(found)


def _with_clarabel(programs: Any, error: Any) -> Entry:
    run = lambda updates: lambda tol: by_clarabel(programs, tol, updates)
    return fastest(tuned("Clarabel", run(x), error, _LADDER[2:]) for x in (False, True))


def for_clarabel(P: Any, q: Any, A: Any, b: Any, cones: list[Any]) -> Any:
    csc = scipy.sparse.csc_matrix
    return cones, [(csc(np.triu(w)), x, csc(y), z) for w, x, y, z in zip(P, q, A, b, strict=True)]


def _linear_for_clarabel(P: Any, q: Any, A: Any, b: Any, equalities: int) -> Any:
    import clarabel

    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(b.shape[1] - equalities)]
    return for_clarabel(P, q, A, b, cones)


def _with_moreau(data: tuple[np.ndarray, ...], equalities: int, slopes: bool, error: Any) -> Entry:
    """Its active set method, on one core. The structure is set up beforehand."""
    os.environ.setdefault("RAYON_NUM_THREADS", "1")
    import moreau

    P, q, A, b = data
    count, m, n = A.shape
    dense = lambda rows: (np.arange(rows + 1) * n, np.tile(np.arange(n), rows))
    settings = moreau.Settings(solver="active_set", batch_size=count, enable_grad=slopes)
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities)
    solver = moreau.CompiledSolver(n, m, *dense(n), *dense(m), cones=cones, settings=settings)

    def run() -> np.ndarray:
        solver.setup(P.reshape(count, -1), A.reshape(count, -1))
        x = solver.solve(q, b).x
        return solver.backward(np.ones_like(x))["dq"] if slopes else x

    return checked("Moreau", run, error)


def _quadratic_programs() -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """Data, the planted solutions, and the gradients of `sum(x)` in q."""
    rng = np.random.default_rng(0)
    P, x = _definite(rng, COUNT, N), rng.normal(size=(COUNT, N))
    A, G = (rng.normal(size=(COUNT, m, N)) for m in (EQUALITIES, INEQUALITIES))
    active = rng.permuted(np.tile(np.arange(INEQUALITIES) < 7, (COUNT, 1)), axis=1)
    size = rng.uniform(0.1, 1, active.shape)
    force = _times(G.mT, active * size) + _times(A.mT, rng.normal(size=(COUNT, EQUALITIES)))
    data = P, -_times(P, x) - force, A, _times(A, x), G, _times(G, x) + ~active * size
    C = np.concatenate([A, G[active].reshape(COUNT, -1, N)], 1)
    K = np.block([[P, C.mT], [C, np.zeros((COUNT, C.shape[1], C.shape[1]))]])
    return data, x, -np.linalg.inv(K)[:, :N, :N].sum(1)


def _solve_qp(P: Any, q: Any, A: Any, b: Any, G: Any, h: Any) -> Any:
    limits = {"equalities": lambda x: A @ x - b, "inequalities": lambda x: G @ x - h}
    return gj.solve(lambda x: P @ x + q, 0 * q, solver=SOLVER, **limits).value


def _ours(fn: Any, data: Any, error: Any) -> list[Entry]:
    ways = {"gj.batch": gj.batch(fn), "vmap": jax.jit(jax.vmap(fn))}
    if not on_cpu():
        del ways["gj.batch"]  # which is `vmap` there
    return [checked(name, functools.partial(run, *data), error) for name, run in ways.items()]


def quadratic(gradients: bool) -> Rows:
    data, solution, slopes = _quadratic_programs()
    on_device, error = jax.device_put(data), _worst(slopes if gradients else solution)
    wrap = lambda solve: jax.grad(lambda *p: solve(*p).sum(), 1) if gradients else solve

    def peers() -> list[Entry]:
        import qpax

        def with_qpax(backend: str) -> Entry:
            @jax.jit(static_argnums=0)
            def run(tol: float, *data: Any) -> Any:
                options = {"solver_tol": tol, "backend": backend, "max_iter": 60}
                if gradients:
                    one = lambda *p: qpax.solve_qp_primal(*p, target_kappa=tol, **options)
                else:
                    one = lambda *p: qpax.solve_qp(*p, **options)[0]
                return jax.vmap(wrap(one))(*data)

            return tuned("qpax under `vmap`", lambda tol: run(tol, *on_device), error, _LADDER[1:5])

        P, q, A, b, G, h = data
        conic = P, q, np.hstack([A, G]), np.hstack([b, h])
        found = [fastest(map(with_qpax, "ei")), _with_moreau(conic, EQUALITIES, gradients, error)]
        if not gradients:
            found.append(_with_clarabel(_linear_for_clarabel(*conic, EQUALITIES), error))
        return found

    work = f"{COUNT:,} QPs of {N} variables" + ", with gradients" * gradients
    return race(work, _ours(wrap(_solve_qp), on_device, error), peers, rounds=3)


def _solve_lcp(M: Any, q: Any) -> Any:
    return gj.problems.linear_complementarity(M, q).solve(solver=SOLVER)


def _lcps(count: int, n: int) -> tuple[np.ndarray, ...]:
    """Symmetric, so that a QP solver takes them as they are."""
    rng = np.random.default_rng(0)
    M, (z, w) = _definite(rng, count, n), _complementary(rng, (count, n), 0.5)
    return M, w - _times(M, z), z


def complementarity() -> Rows:
    M, q, solution = _lcps(COUNT, N)
    error = _worst(solution)

    def peers() -> list[Entry]:
        programs = _linear_for_clarabel(M, q, np.broadcast_to(-np.eye(N), M.shape), 0 * q, 0)
        return [_with_clarabel(programs, error)]

    ours = _ours(lambda M, q: _solve_lcp(M, q).value, jax.device_put((M, q)), error)
    return race(f"{COUNT:,} LCPs of {N} variables", ours, peers, rounds=3)


def curved(count: int = 1000, n: int = 10) -> Rows:
    """A quadratic plus exponentials over the unit ball, with its minimum planted on the sphere."""
    rng = np.random.default_rng(0)
    P, solution = _definite(rng, count, n), rng.normal(size=(count, n))
    solution /= np.linalg.norm(solution, axis=1, keepdims=True)
    q = -_times(P, solution) - np.exp(solution) - rng.uniform(0.4, 4, (count, 1)) * solution
    error = _worst(solution)

    def solve(P: Any, q: Any) -> Any:
        cost = lambda x: x @ (P @ x / 2 + q) + jnp.sum(jnp.exp(x))
        return gj.minimize(cost, 0 * q, inequalities=lambda x: x @ x - 1, solver=SOLVER).value

    def with_slsqp(P: np.ndarray, q: np.ndarray, tol: float) -> np.ndarray:
        both = lambda x: (x @ (P @ x / 2 + q) + np.exp(x).sum(), P @ x + q + np.exp(x))
        ball = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
        options = {"jac": True, "method": "SLSQP", "constraints": ball, "tol": tol}
        return scipy.optimize.minimize(both, 0 * q, **options).x

    run = lambda tol: np.array([with_slsqp(*data, tol) for data in zip(P, q, strict=True)])
    peers = lambda: [tuned("SciPy's SLSQP", run, error, (1e-12, 1e-13, 1e-14))]
    ours = _ours(solve, jax.device_put((P, q)), error)
    return race(f"{count:,} curved programs of {n} variables", ours, peers, rounds=3)


def large(n: int = 2000) -> Rows:
    M, q, solution = (x[0] for x in _lcps(1, n))
    skew = np.random.default_rng(1).normal(size=(n, n)) / n**0.5
    M, q = jax.device_put((M + skew - skew.T, q - (skew - skew.T) @ solution))
    ours = checked("InteriorPoint", lambda: _solve_lcp(M, q).value, _worst(solution))

    def peers() -> list[Entry]:
        steps, lu = int(_solve_lcp(M, q).num_steps), jax.jit(jax.lax.linalg.lu)
        run = lambda: [jax.block_until_ready(lu(M))[1] for _ in range(steps)]
        return [checked(f"its {steps} LU factorisations", run, lambda _: 0)]

    return race(f"one dense LCP of {n:,} variables", [ours], peers)
