"""`InteriorPoint` on second-order cones, against its peers."""

import argparse
import os
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import graal_jax as gj
from bench import cases, report
from bench.measure import Entry, checked, fastest, race, timed_once_compiled, tuned
from bench.small_programs import by_clarabel, for_clarabel

Rows = list[Any]
COUNT, N, CONES, WIDTH = 10_000, 10, 4, 3
_LADDER = (1e-8, 1e-10, 1e-12, 1e-13, 1e-14)
_CONTACT_TOL, _MOST_SWEEPS, _MOST_SECONDS = 1e-8, 100_000, 5


def _projected(v: np.ndarray, mu: Any) -> np.ndarray:
    t, length = v[..., 0], np.linalg.norm(v[..., 1:], axis=-1)
    reach = np.maximum(t + mu * length, 0) / (1 + mu**2)
    tail = (mu * reach / np.maximum(length, 1e-300))[..., None] * v[..., 1:]
    edge = np.concatenate([reach[..., None], tail], -1)
    return np.where(((length <= mu * t) & (t >= 0))[..., None], v, edge)


def _programs() -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """The least `x P x / 2 + q x` with `G x + h` in the cones, its x, and `sum(x)`'s slope in q.

    Of each program's cones one is slack, one is at its apex, and two are on their edges.
    """
    rng, rows = np.random.default_rng(0), CONES * WIDTH
    L, G, x = (rng.normal(size=(COUNT, *shape)) for shape in ((N, N), (rows, N), (N,)))
    P, v = L @ L.mT / N + 0.1 * np.eye(N), rng.normal(size=(COUNT, CONES, WIDTH))
    v[..., 0] = np.linalg.norm(v[..., 1:], axis=-1) * np.array([2, -2, 0.5, -0.5])
    s = _projected(v, 1).reshape(COUNT, rows)
    y = s - v.reshape(COUNT, rows)
    data = P, np.vecmat(y, G) - np.matvec(P, x), G, s - np.matvec(G, x)
    length = np.linalg.norm(v[..., 1:], axis=-1, keepdims=True)
    one, unit = np.ones_like(length), v[..., 1:] / length
    outer = lambda a: a[..., None] * a[..., None, :]
    across = np.eye(WIDTH) - outer(np.c_[one, 0 * unit]) - outer(np.c_[0 * one, unit])
    slopes = (outer(np.c_[one, unit]) + (1 + v[..., :1] / length)[..., None] * across) / 2
    slopes[:, 0], slopes[:, 1] = np.eye(WIDTH), 0  # of the projection at v
    D = np.einsum("bcij,cd->bcidj", slopes, np.eye(CONES)).reshape(COUNT, rows, rows)
    K = np.block([[P, G.mT @ (np.eye(rows) - D)], [G, -D]])
    return data, x, -np.linalg.inv(K)[:, :N, :N].sum(1)


def _solve(P: Any, q: Any, G: Any, h: Any) -> Any:
    def within(x: Any) -> Any:
        s = (G @ x + h).reshape(CONES, WIDTH)
        return gj.cone(s[:, 0], s[:, 1:])

    return gj.solve(lambda x: P @ x + q, 0 * q, inequalities=within, solver=gj.Auto()).value


def _with_clarabel(data: tuple[np.ndarray, ...], error: Any) -> Entry:
    import clarabel

    P, q, G, h = data
    programs = for_clarabel(P, q, -G, h, [clarabel.SecondOrderConeT(WIDTH)] * CONES)
    ways = (lambda tol, x=x: by_clarabel(programs, tol, x) for x in (False, True))
    return fastest(_closest("Clarabel", way, error) for way in ways)


def _with_moreau(data: tuple[np.ndarray, ...], slopes: bool, error: Any) -> Entry:
    os.environ.setdefault("RAYON_NUM_THREADS", "1")
    import moreau

    P, q, G, h = data
    dense = lambda rows: (np.arange(rows + 1) * N, np.tile(np.arange(N), rows))
    cones, solvers = moreau.Cones(so_cone_dims=[WIDTH] * CONES), {}
    for tol in _LADDER:
        limits = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        settings = moreau.Settings(batch_size=COUNT, enable_grad=slopes, ipm_settings=limits)
        shape = N, h.shape[1], *dense(N), *dense(h.shape[1])
        solvers[tol] = moreau.CompiledSolver(*shape, cones=cones, settings=settings)

    def run(tol: float) -> np.ndarray:
        solvers[tol].setup(P.reshape(COUNT, -1), -G.reshape(COUNT, -1))
        x = solvers[tol].solve(q, h).x
        return solvers[tol].backward(np.ones_like(x))["dq"] if slopes else x

    return _closest("Moreau", run, error)


def _closest(name: str, run: Any, error: Any) -> Entry:
    """On a cone's edge a peer may pass at no tolerance. It then runs at its default, the first."""
    entry = tuned(name, run, error, _LADDER)
    return entry if (entry.error or 0) <= report.TOL else tuned(name, run, error, _LADDER[:1])


def programs(gradients: bool) -> Rows:
    data, solution, slopes = _programs()
    error = lambda x: np.abs(x - (slopes if gradients else solution)).max()
    one = jax.grad(lambda *p: _solve(*p).sum(), 1) if gradients else _solve
    run, on_device = jax.jit(jax.vmap(one)), jax.device_put(data)
    ours = [checked("vmap", lambda: run(*on_device), error)]

    def peers() -> list[Entry]:
        moreau = _with_moreau(data, gradients, error)
        return [moreau] if gradients else [moreau, _with_clarabel(data, error)]

    work = f"{COUNT:,} programs of {N} variables and {CONES} cones" + ", with gradients" * gradients
    return race(work, ours, peers, rounds=3)


def _velocities(r: Any, W: Any, q: Any, lift: Any) -> Any:
    """`lift` is the friction coefficient under Coulomb's law, and zero in the convex model."""
    u = (W @ r.ravel()).reshape(q.shape) + q
    return u.at[:, 0].add(lift * jnp.sqrt(jnp.sum(u[:, 1:] ** 2, 1) + 1e-200))


def _contact_error(r: np.ndarray, W: Any, q: np.ndarray, mu: np.ndarray, lift: Any) -> float:
    """FCLIB's measure."""
    u = (W @ r.ravel()).reshape(q.shape) + q
    u[:, 0] += lift * np.linalg.norm(u[:, 1:], axis=1)
    return float(np.linalg.norm(r - _projected(r - u, mu)) / np.linalg.norm(q))


def _gauss_seidel() -> Any:
    """Projected block Gauss-Seidel, compiled by Numba. A contact takes three steps a sweep."""
    import numba

    @numba.njit(fastmath=True)
    def sweeps(r, data, columns, starts, blocks, steps, q, mu, lift, count):  # noqa: ANN001, ANN202
        n = blocks.shape[1]
        u, new = np.zeros(n), np.zeros(n)
        for _ in range(count):
            for c in range(len(mu)):
                for i in range(n):
                    u[i] = q[n * c + i]
                    for k in range(starts[n * c + i], starts[n * c + i + 1]):
                        u[i] += data[k] * r[columns[k]]
                for _ in range(3):
                    speed = length = 0.0
                    for i in range(1, n):
                        new[i] = r[n * c + i] - steps[c] * u[i]
                        speed, length = speed + u[i] ** 2, length + new[i] ** 2
                    t, length = r[n * c] - steps[c] * (u[0] + lift[c] * speed**0.5), length**0.5
                    if length > mu[c] * t or t < 0:
                        t = max(t + mu[c] * length, 0) / (1 + mu[c] ** 2)
                        for i in range(1, n):
                            new[i] *= mu[c] * t / max(length, 1e-300)
                    new[0] = t
                    for j in range(n):
                        for i in range(n):
                            u[i] += blocks[c, i, j] * (new[j] - r[n * c + j])
                        r[n * c + j] = new[j]

    def solve(W: Any, q: np.ndarray, mu: np.ndarray, lift: np.ndarray) -> tuple[float, float]:
        """Its time in the sweeps alone, and its error."""
        n = q.shape[1]
        blocks = np.stack([W[i : i + n, i : i + n].toarray() for i in range(0, q.size, n)])
        steps, r = 1 / np.linalg.norm(blocks, 2, (1, 2)), np.zeros(q.size)
        data = r, W.data, W.indices.astype(int), W.indptr.astype(int), blocks, steps, q.ravel(), mu
        sweeps(*data, lift, 0)
        done, seconds, error = 0, 0.0, np.inf
        while error > _CONTACT_TOL and done < _MOST_SWEEPS and seconds < _MOST_SECONDS:
            count, began = 1 + done // 10, time.perf_counter()
            sweeps(*data, lift, count)
            done, seconds = done + count, seconds + time.perf_counter() - began
            error = _contact_error(r.reshape(q.shape), W, q, mu, lift)
        return seconds, error

    return solve


def contact(given: argparse.Namespace) -> Rows:
    peer, found = _gauss_seidel(), {"the convex model": [], "Coulomb's law": []}
    for path in sorted(given.contact.glob("*.npz")):
        d = np.load(path)
        q, mu = d["q"], d["mu"]
        W = scipy.sparse.csr_array((d["W_data"], (d["W_row"], d["W_col"])), shape=(q.size,) * 2)
        options = {"prox": gj.prox.second_order_cone(mu), "solver": gj.InteriorPoint()}
        options |= {"tol": _CONTACT_TOL * np.linalg.norm(q), "max_steps": 1000}
        for rows, lift in zip(found.values(), (0 * mu, mu), strict=True):
            args = gj.sparse_matrix(W), q, lift
            run = lambda args=args, options=options: gj.solve(
                _velocities, 0 * args[1], args, **options
            )
            seconds, sol = timed_once_compiled(run)
            error = _contact_error(np.array(sol.value), W, q, mu, lift)
            rows.append((seconds, error, *peer(W, q, mu, lift), int(sol.num_steps)))
            print(path.stem, *rows[-1], file=sys.stderr, flush=True)
    results = []
    for name, rows in found.items():
        ours, error, theirs, their_error, steps = np.transpose(rows)
        solved, by_peer = (x <= 1.1 * _CONTACT_TOL for x in (error, their_error))
        ratios = (theirs / ours)[solved & by_peer]
        text = f"{solved.sum()} solved, in a median of {np.median(steps):.0f} steps. Gauss-Seidel "
        text += (
            f"solves {by_peer.sum()}, and on those takes {statistics.geometric_mean(ratios):.2g} "
        )
        text += f"times our time, from {ratios.min():.1g} to {ratios.max():.2g}"
        results.append([f"{len(rows)} contact problems to 1e-8, {name}", text])
    return results


CASES = {
    "programs": lambda _: programs(gradients=False),
    "gradients": lambda _: programs(gradients=True),
    "contact": contact,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.cones", description=__doc__)
    text = "a folder of .npz files, each with q, mu, W_data, W_row and W_col"
    parser.add_argument("--contact", type=Path, help=text)
    cases.run(parser, CASES, "cones", {"contact": "contact"})
