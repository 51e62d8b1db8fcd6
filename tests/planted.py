"""Problems with a planted solution, and a unit for each entry.

In the variable `u = z / unit` each is strongly monotone and well conditioned, with a solution of
order one. A prox is planted by choosing the solution and a subgradient there, in NumPy.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import graal_jax as gj

N = 9
WRONG = {"float32": 1e-2, "float64": 1e-6}  # an error in an entry, in that entry's unit
THIRDS = np.arange(N) // 3


def _signs(rng):
    return rng.choice([-1.0, 1.0], N)


def _on(rng, chance=0.4):
    return rng.random(N) < chance


# Each takes a guess u and the units. It returns the solution in z, a subgradient of g there, and
# the parameters of the prox. It may change the units in place.


def free(rng, u, d):
    return u * d, 0 * d, ()


def orthant(rng, u, d):
    held = _on(rng)
    return np.where(held, 0, abs(u)) * d, -(held * rng.random(N)) / d, ()


def bounds(rng, u, d):
    low, high = _on(rng, 0.25), _on(rng, 0.25)
    high &= ~low
    push = (1.0 * high - low) * rng.random(N)
    return u * d, push / d, ((u - ~low * rng.random(N)) * d, (u + ~high * rng.random(N)) * d)


def lasso(rng, u, d):
    u, weight = u * ~_on(rng), rng.random(N) / d
    return u * d, weight * np.where(u == 0, rng.uniform(-1, 1, N), np.sign(u)), (weight,)


def net(rng, u, d):
    (z, s, (weight,)), ridge = lasso(rng, u, d), rng.random(N) / d**2
    return z, s + ridge * z, (weight, ridge)


def plane(rng, u, d, sign=None):
    normal = rng.normal(size=N) / d
    return u * d, (sign or rng.normal()) * normal, (normal, normal @ (u * d))


def half(rng, u, d):
    z, s, (normal, offset) = plane(rng, u, d, rng.random())
    return (z, s, (normal, offset)) if rng.random() < 0.7 else (z, 0 * s, (normal, offset + 1))


def flat(rng, u, d):
    C = rng.normal(size=(3, N)) / d
    rows = 10.0 ** rng.uniform(-3, 3, (3, 1))
    return u * d, rng.normal(size=3) @ C, (rows * C, rows * C @ (u * d))


def simplex(rng, u, d):
    z, s, _ = orthant(rng, u, d)
    top = np.argmax(d)
    z[top], s[top] = d[top], 0
    return z, s + rng.normal() / d[top], (z.sum(),)


def diamond(rng, u, d):
    z, level = simplex(rng, u, d)[0], rng.random() / d.max()
    signs = _signs(rng)
    return z * signs, level * signs * np.where(z == 0, rng.random(N), 1), (z.sum(),)


def ball(rng, u, d):
    u[np.argmax(d)] = 1
    z, active = u * d, rng.random() < 0.7
    length = np.linalg.norm(z)
    return z, active * rng.random() * z / length / d.max(), (length * (1 if active else 2),)


def groups(rng, u, d):
    u, d = u.reshape(3, 3), d.reshape(3, 3)
    u[np.arange(3), np.argmax(d, 1)] = 1
    z, weight, off = u * d, rng.random(3) / d.max(1), rng.random((3, 1)) < 0.3
    direction = z / np.linalg.norm(z, axis=1, keepdims=True)
    return (
        (z * ~off).ravel(),
        (weight[:, None] * direction * np.where(off, 0.5, 1)).ravel(),
        (weight,),
    )


def cone(rng, u, d):
    u[1 + np.argmax(d[1:])], d[0] = 1, d[1:].max()
    z = u * d
    z[0] = np.linalg.norm(z[1:])
    return z, rng.random() / d[0] * np.r_[-1, z[1:] / z[0]], ()


def semidefinite(rng, u, d):
    d[:] = np.sqrt(np.outer(d[:3], d[:3])).ravel()
    Q = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    X, S = (Q * np.r_[weights] @ Q.T for weights in ((1, rng.random(), 0), (0, 0, rng.random())))
    return X.ravel() * d, -S.ravel() / d, ()


def low_rank(rng, u, d):
    U, values, Vh = np.linalg.svd((np.where(u == 0, 1, u) * d).reshape(3, 3))
    weight = rng.random() / d.max()
    return (U * values @ Vh).ravel(), weight * (U @ Vh).ravel(), (weight,)


def cube(rng, u, d):
    radius, held = (abs(u) + 0.1) * d, _on(rng)
    signs = _signs(rng)
    return np.where(held, signs * radius, u * d), held * signs * rng.random(N) / d, (radius,)


def _on_matrices(prox):
    return lambda v, t: prox(v.reshape(3, 3), t).ravel()


P = gj.prox
PROXES = {
    "none": (free, lambda: None),
    "nonnegative": (orthant, P.nonnegative),
    "box": (bounds, P.box),
    "linf_ball": (cube, P.linf_ball),
    "l1": (lasso, P.l1),
    "elastic_net": (net, P.elastic_net),
    "hyperplane": (plane, P.hyperplane),
    "halfspace": (half, P.halfspace),
    "affine": (flat, P.affine),
    "simplex": (simplex, P.simplex),
    "l1_ball": (diamond, P.l1_ball),
    "l2_ball": (ball, P.l2_ball),
    "group_lasso": (groups, lambda weight: P.group_lasso(weight, THIRDS)),
    "second_order_cone": (cone, P.second_order_cone),
    "psd_cone": (semidefinite, lambda: _on_matrices(P.psd_cone())),
    "nuclear_norm": (low_rank, lambda weight: _on_matrices(P.nuclear_norm(weight))),
    "conjugate": (cube, lambda radius: P.conjugate(P.l1(radius))),
    "from_optax": (
        simplex,
        lambda total: P.from_optax(optax.projections.projection_simplex, total),
    ),
    "own": (orthant, lambda: lambda v, t: jnp.maximum(v, 0)),
}
FORMS = ("solve", "minimize", "saddle", "nash", "fixed_point", "complementarity", "constrained")


def _matrix(rng, form, condition):
    Q = np.linalg.qr(rng.normal(size=(N, N)))[0]
    symmetric = Q * np.geomspace(1, 1 / condition, N) @ Q.T
    skew = np.triu(rng.normal(size=(N, N)), 1) * rng.choice([0, 0.3]) * (condition <= 10)
    apart = {"saddle": THIRDS > 0, "nash": THIRDS, "minimize": 0 * THIRDS, "program": 0 * THIRDS}
    apart = apart.get(form, np.arange(N))
    same = apart[:, None] == apart
    A = symmetric * (same if form == "saddle" else 1) + (skew - skew.T) * ~same
    if condition > 10:
        return A
    # Uncoupled parts give rows that see nothing of the largest entries.
    parts = rng.choice([1, 1, 3, N])
    return A * (np.arange(N)[:, None] % parts == np.arange(N) % parts)


def draw(rng, form, prox, span, condition=4):
    """Data, the solution and the units. The units lie within `span` orders of one, either way."""
    d = 10.0 ** rng.uniform(-span, span, N)
    u = _signs(rng) * rng.uniform(0.3, 1.5, N) * ~_on(rng, rng.choice([0, 0.3]))
    z, s, parameters = PROXES[prox][0](rng, u, d)
    u, A, bend = z / d, _matrix(rng, form, condition), rng.choice([0, 0.5]) * (condition <= 10)
    data = {"A": A, "d": d, "bend": bend, "parameters": parameters}
    if form == "constrained":
        # A plane, a bound through zero or not, a ball that may be slack, and an equality.
        G = np.vstack([rng.normal(size=N), -np.eye(N)[np.argmin(abs(u))]])
        E, y, slack = rng.normal(size=(1, N)), rng.uniform(0.2, 1, 3), rng.choice([0, 1], 3)
        slack[1] = 0
        y *= 1 - slack
        s = s + (y[:2] @ G + y[2] * 2 * u / N + rng.normal(size=1) @ E) / d
        rows = 10.0 ** rng.uniform(-span, span, 4)
        data |= {"G": G, "E": E, "h": np.r_[G @ u, u @ u / N] + slack, "e": E @ u, "rows": rows}
    if form == "program":  # an equality, and an inequality that may be slack
        G, slack, rows = rng.normal(size=(2, N)), rng.choice([0, 1]), rng.uniform(-span, span, 2)
        s = s + (rng.uniform(0.2, 1, 2) * [1, 1 - slack]) @ G / d
        data |= {"G": G, "h": G @ u + [0, slack], "rows": 10.0**rows}
    data["b"] = A @ u + bend / (1 + np.exp(-u)) + s * d
    data["z0"] = d * rng.choice([0, 0, 1, 30]) * rng.normal(size=N)
    return data, z, d


def operator(z, p):
    u = z / p["d"]
    return (p["A"] @ u + p["bend"] * jax.nn.sigmoid(u) - p["b"]) / p["d"]


def _cost(z, p, own):
    """Its gradient in the entries `own` is F there, if A is symmetric among those."""
    u, mask = z / p["d"], own.astype(z.dtype)
    mine, others = mask * u, (1 - mask) * u
    return mine @ (p["A"] @ (mine / 2 + others) - p["b"]) + p["bend"] * mask @ jax.nn.softplus(u)


def solve(form, prox, p, **options):
    """The solution of the drawn problem, stated in this form, and its value as one vector."""
    z0, g = p["z0"], PROXES[prox][1](*p["parameters"])
    if form == "program":
        row = lambda i: lambda z: p["rows"][i] * (p["G"][i] @ (z / p["d"]) - p["h"][i])
        options |= {"equalities": row(0), "inequalities": row(1)}
    if form in ("minimize", "program"):
        sol = gj.minimize(lambda z: _cost(z, p, np.ones(N)), z0, prox=g, **options)
    elif form == "saddle":

        def K(x, y):
            z, first = jnp.concatenate([x, y]), THIRDS == 0
            return _cost(z, p, first) - _cost(z.at[:3].set(0), p, ~first)

        sol = gj.saddle(K, z0[:3], z0[3:], prox_x=g, prox_y=g, **options)
    elif form == "nash":
        costs = [lambda xs, i=i: _cost(jnp.concatenate(xs), p, i == THIRDS) for i in range(3)]
        sol = gj.nash(costs, list(z0.reshape(3, 3)), prox=g, **options)
    elif form == "fixed_point":
        sol = gj.fixed_point(lambda z: z - p["d"] ** 2 * operator(z, p) / 2, z0, **options)
    elif form == "complementarity":
        sol = gj.complementarity(operator, z0, (p,), *p["parameters"], **options)
    elif form == "constrained":
        values = lambda u: jnp.append(p["G"] @ u, u @ u / N) - p["h"]
        options["inequalities"] = lambda z, p: p["rows"][:3] * values(z / p["d"])
        options["equalities"] = lambda z, p: p["rows"][3] * (p["E"] @ (z / p["d"]) - p["e"])
        sol = gj.solve(operator, z0, (p,), prox=g, **options)
    else:
        sol = gj.solve(operator, z0, (p,), prox=g, **options)
    return sol, jnp.concatenate(jax.tree.leaves(sol.value))
