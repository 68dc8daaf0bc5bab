"""Second stages written in many ways, by the kind of problem that they must lower to.

The names of a model's arguments choose its leaves; see `modelling_oracle.py`.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

c = np.array([1.0, -2.0, 0.5])
A = np.array([[1.0, 2.0, -1.0], [0.5, 0.0, 3.0]])
M = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 1.5]])
CUBE = np.random.default_rng(0).normal(size=(2, 3, 2))

LINEAR = {
    "x @ D @ y": lambda x, y, D: [x @ D @ y],
    "y @ (D @ x)": lambda x, y, D, q: [y @ (D @ x + q), cp.sum(y) <= 5],
    "multiply": lambda x, y, q: [cp.sum(cp.multiply(cp.multiply(x, q), y))],
    "scalar_product": lambda X, Y, B: [cp.scalar_product(X - B, Y)],
    "trace": lambda X, Y, B: [cp.trace((X + B).T @ Y)],
    "outer": lambda x, y, D: [cp.sum(cp.multiply(cp.outer(x, y), D))],
    "matrix @ matrix": lambda X, Y, D: [cp.sum(cp.multiply(M[:2, 1:], X @ D @ Y.T))],
    "scalars": lambda p, t, a: [(p - a) * t, t >= -1, t <= a * p],
    "price times sales": lambda p, y, d: [-p * cp.sum(y), y <= 3 * d - 0.5 * p],
    "weight": lambda x, y, d, q: [(d @ x) * (q @ y + 1) / 3],
    "weight on the right": lambda x, y, d, q, a: [-(a * ((q @ y) * (d @ x + 2)))],
    "weight of either sign": lambda x, y, d, q: [(q @ x) * (cp.sum(y) - d[0])],
    "not DPP": lambda x, y, a, d, q, D: [a * (q @ D @ D @ y) * a, y <= cp.multiply(d, d) * a + x],
    "functions of data": lambda x, y, a, d, q, D: [
        (cp.log(d) - cp.abs(q) + cp.norm(D, axis=0) / d / a) @ y + cp.lambda_max(D + D.T),
        y <= cp.sqrt(d) + cp.maximum(q, 0) + x / d,
        cp.sum(y) >= cp.min(d) * cp.inv_pos(4 + a) + cp.power(q[0], 3) / 100,
    ],
    "products of data": lambda y, d, q: [cp.prod(d) * (q @ y) + cp.cumprod(d) @ y / 9],
    "constants and x alone": lambda x, y, q, a: [q @ y + q @ x + 3 - a + 2 * x[0]],
    "no variables of its own": lambda x, q: [q @ x + 1],
    "no x at all": lambda y, q: [q @ y],
    "scalings": lambda x, y, q: [2 * (q @ y - 0.5 * (x @ y + 1)) / 4 - (-(c @ y))],
    "python sum": lambda x, y, D: [sum(x[i] * D[i, j] * y[j] for i in range(3) for j in range(3))],
    "x on both sides": lambda x, y, q: [cp.hstack([x, q]) @ cp.hstack([y, -x])],
    "indexing": lambda X, Y, q: [
        X[::-1, 1] @ Y[:, 2] - cp.sum(Y[[0, 1], [1, 0]]) + q @ Y[-1] + cp.sum(Y[A > 0.7]),
    ],
    "reshapes": lambda X, Y, B: [
        cp.vec(X, order="F") @ cp.vec(Y, order="C")
        + cp.sum(cp.multiply(cp.reshape(B, (3, 2), order="F"), cp.reshape(Y, (3, 2), order="C")))
    ],
    "axis sums": lambda x, Y, B, d: [
        cp.sum(cp.multiply(B, Y)),
        cp.sum(Y, axis=0) <= x,
        cp.sum(Y, axis=1, keepdims=True) == d[0] / 2,
    ],
    "broadcasting": lambda x, Y, q, d: [
        cp.sum(cp.multiply(q[:2, None] - d[None, :] + 1, Y)),
        x >= Y,
    ],
    "three axes": lambda X, N, B: [
        cp.sum(cp.multiply(CUBE, N)) + cp.sum(X @ N) - cp.sum(cp.transpose(N, (2, 0, 1))[0] @ B.T),
        cp.sum(N, axis=(0, 2)) <= 3,
    ],
    "stacks": lambda x, y, Y, q, B: [
        cp.sum(cp.multiply(cp.vstack([q, B]), cp.vstack([Y, y]))),
        cp.concatenate([y, Y[0]]) <= cp.hstack([x, 1, x[:2]]),
        cp.bmat([[Y[:, :1], Y[:, 1:]]]) >= -0.5,
    ],
    "cumsum and diff": lambda x, y, q: [
        q @ cp.cumsum(y) - cp.cumsum(x) @ y,
        cp.cumsum(y) <= 5,
        cp.diff(y) <= x[1:],
    ],
    "kron and convolve": lambda x, y, Y, B, q: [
        cp.sum(cp.multiply(np.arange(24).reshape(4, 6) - 11, cp.kron(B[:, :2], Y)))
        + cp.sum(cp.multiply(np.arange(24).reshape(4, 6) % 5, cp.kron(Y, A[:, 1:])))
        + np.arange(-2, 3) @ cp.convolve(q, y)
        - x @ y
    ],
    "diag and triangle": lambda x, y, D: [
        cp.sum(cp.multiply(D, cp.diag(y))) + cp.diag(D) @ y - cp.sum(cp.upper_tri(cp.outer(x, y)))
    ],
    "sparse constant": lambda x, y, q: [-cp.sum(y) + q @ y, sp.csr_array(A) @ y <= x[:2]],
    "random matrix in a row": lambda x, y, D, B, d: [-c @ y, D @ y <= d + 2 + B[0] @ x / 9],
    "random coefficient of a bound": lambda x, v, d, q: [q @ v, cp.multiply(d, v) <= 2, v >= -x],
    "several bounds": lambda v, d, q, a: [q @ v, v <= d, 2 * v <= 3, v <= a, -3 * v <= d, v >= -1],
    "ranged rows": lambda x, v, d, q: [
        q @ v,
        M @ v - x <= d,
        2 * (M @ v - x) >= -1,
        x - M @ v >= -1.2,
    ],
    "infinite bounds": lambda y, q: [q @ y, y <= [np.inf, 1, 2], cp.sum(y) >= -np.inf],
    "fixed variable": lambda x, y, d, q: [(q + x) @ y, y[0] == d[1]],
    "x alone and data alone": lambda x, y, d, q: [q @ y, cp.sum(x) <= 9 + d[0], d >= 0, y <= x],
    "constraint classes": lambda x, v, q: [q @ v, cp.NonNeg(v + x), cp.Zero(cp.sum(v) - 1)],
    "symmetric": lambda p, Z, D: [cp.trace(D @ Z), p >= Z, Z >= -1],
    "diagonal": lambda p, G, D: [cp.sum(cp.multiply(D, G)), p >= G, G >= -1],
    "newsvendor": lambda x, d: [cp.sum(3 * cp.pos(d - x) + cp.neg(d - x))],
    "abs and norms": lambda x, v, d, q: [
        d @ cp.abs(v - q) + cp.norm1(v - x) + cp.norm_inf(A @ v) + 0.1 * x @ v
    ],
    "norms by axis": lambda X, Y, B: [
        np.abs(c) @ cp.norm(Y - B, 1, axis=0) + cp.sum(cp.max(X - Y, axis=1))
    ],
    "nested": lambda x, v, d: [
        cp.max(cp.maximum(cp.abs(v - d), x - v, 0.3)) - cp.min(cp.minimum(v, x)) + cp.abs(v[0]),
        cp.abs(cp.pos(v - 1)) <= x,
    ],
    "two sides": lambda x, v, d, q: [
        q @ v,
        cp.abs(v - d) <= cp.minimum(x, 1),
        cp.norm_inf(A @ (v - d)) <= x[0],
        cp.norm_inf(v) <= 2 + x,
        cp.abs(v[0]) <= d + 1,
    ],
    "sorting": lambda x, y, q: [cp.sum_largest(y - q, 2) - cp.sum_smallest(y + x, 2) / 3],
    "x times a kink": lambda x, v, d, q: [
        x @ cp.abs(v - d) + (2 - x[0]) * cp.pos(q @ v) + c @ v / 9
    ],
    "shared atom": lambda x, v, d: [(e := cp.norm1(v - d)) - x @ v + e, e <= 2],
    "maximise": lambda x, y, d, q: [cp.Maximize(x @ y - 2 * cp.norm1(y - d) + q @ x + 1)],
    "x times a kink in x": lambda x, d: [(3 - x) @ cp.pos(d - x) - x @ cp.minimum(x[::-1], d)],
    "x times a joint kink": lambda x, y, d: [x @ cp.abs(y - x - d) + x[0] * cp.max(y - x) + c @ y],
    "first power": lambda x, y, q: [q @ cp.power(y, 1) + cp.power(x, 1) @ y],
}

QUADRATIC = {
    "sum_squares": lambda x, v, d: [cp.sum_squares(v - d) + x @ v],
    "least squares": lambda x, y, B, d: [cp.sum_squares(B @ y - d[:2]), y <= x],
    "joint": lambda x, y, d, a: [a * cp.sum_squares(y - 2 * x + d) + c @ y],
    "convex in x alone": lambda x, y, d, q: [cp.sum_squares(x - d) + q @ y + d @ cp.square(x)],
    "weighted squares": lambda x, v, d, q: [d @ cp.square(cp.multiply(q, v) - 1) + x @ v / 9],
    "power": lambda p, t, a: [(t - a) ** 2 / 2 - p * t],
    "quad_form": lambda x, v, d: [cp.quad_form(v - d, M) - x @ v],
    "v @ M @ v": lambda x, v, q: [v.T @ M @ v + (x + q) @ v],
    "random quad_form": lambda x, v, P: [cp.quad_form(v + x, P) + x @ v],
    "concave quad_form": lambda x, v, d: [cp.Maximize(cp.quad_form(v - d, -M) + x @ v)],
    "quad_over_lin": lambda x, Y, B, a: [cp.quad_over_lin(Y - B, a) + cp.sum(Y @ x)],
    "squares by axis": lambda x, Y, B, d: [d @ cp.sum_squares(Y - B, axis=0) + cp.sum(Y @ x)],
    "square of a kink": lambda x, y, d: [cp.sum_squares(cp.pos(2 * d - y)) + x @ y],
    "huber": lambda x, v, q: [cp.sum(cp.huber(v - 3 * q, 0.7)) + cp.sum_squares(v - x)],
    "weight times a square": lambda x, v, d, q: [(d @ x) * (cp.sum_squares(v - d) + q @ v)],
    "products in x": lambda x, y, d, q: [x @ (x - d) + x[0] * x[1] + q @ y],
    "squares that outweigh products": lambda x, y, q: [cp.sum_squares(x) - x[0] * x[2] + q @ y],
    "symmetric square": lambda p, Z, D: [cp.sum_squares(Z - D) + p * cp.trace(Z)],
}

CONIC = {
    "norm": lambda x, y, d, D: [x @ D @ y + cp.norm(y - d)],
    "norm by axis": lambda X, Y, B: [cp.sum(cp.norm(Y - B, axis=0)) + cp.norm(Y - X, axis=1)[1]],
    "frobenius": lambda X, Y, B: [cp.norm(Y - B, "fro") + cp.sum(cp.multiply(X, Y)) / 5],
    "p-norms": lambda x, v, d: [cp.pnorm(v - d, 3) + cp.pnorm(v - x, 1.5, approx=False)],
    "ball": lambda x, v, d, q: [q @ v, cp.norm(v - x) <= d[0], cp.sum_squares(v) <= 9],
    "square in a row": lambda x, v, q: [q @ v, cp.square(v) <= x, cp.quad_form(v, M) <= 2],
    "explicit cones": lambda x, v, t, Y, q: [
        q @ v + 3 * t + cp.sum(Y),
        cp.SOC(t, v - x),
        cp.SOC(x, Y, axis=0),
        cp.SOC(x[:2], Y, axis=1),
    ],
    "exponential": lambda x, v, d: [cp.sum(cp.exp(v)) - d @ cp.log(v + x) + cp.log_sum_exp(-v)],
    "exponential matrix": lambda X, Y, B: [cp.sum(cp.exp(Y + B) - cp.entr(Y + X) - X)],
    "logistic and kl": lambda x, u, d: [cp.sum(cp.logistic(-u) + cp.kl_div(u, d) + cp.xexp(u) - x)],
    "powers": lambda x, u, d: [
        cp.sum(cp.power(u, 1.7, approx=False) - cp.sqrt(u + x)) + d @ cp.inv_pos(u)
    ],
    "power cone": lambda x, v, d: [-c @ v, cp.PowCone3D(x, d, v, [0.2, 0.5, 0.9])],
    "geo_mean": lambda x, y: [x @ y / 3 - cp.geo_mean(y) - cp.geo_mean(y, [1, 2, 4], approx=False)],
    "power cones by axis": lambda x, y, Y: [
        cp.sum(Y) - cp.sum(y) * 2,
        cp.PowConeND(Y + x, y, np.array([[0.2, 0.5, 0.7], [0.8, 0.5, 0.3]])),
    ],
    "quad_over_lin": lambda x, v, t, d: [cp.quad_over_lin(v - d, t) + t + x @ v / 9],
    "semidefinite": lambda p, K, D: [cp.trace(D @ K), cp.trace(K) <= p],
    "matrix inequality": lambda x, Z, D, P: [cp.trace(P @ Z), Z >> D + cp.diag(x)],
    "eigenvalues": lambda x, Z, P: [cp.lambda_max(Z - P) - cp.log_det(Z) + cp.trace(Z) * x[0]],
    "singular values": lambda X, Y, B: [cp.normNuc(Y - B) + cp.sigma_max(Y - X)],
    "matrix_frac": lambda x, K, d: [cp.matrix_frac(x + d, K) + cp.trace(K)],
    "convex in x alone": lambda x, y, d, q: [cp.norm(x - d) - cp.sum(cp.log(x)) + q @ y],
    "concave bound": lambda x, y, d: [-d @ y, y <= cp.sqrt(x), cp.norm(x) <= 9],
    "x times a norm": lambda x, v, d, q: [x[0] * cp.norm(v - d) + x[1] * cp.sum_squares(v) + q @ v],
    "maximise": lambda x, y, d: [cp.Maximize(d @ cp.log1p(y) - x @ y)],
}

CONCAVE = {
    "sum_squares": lambda x, y, d, q: [q @ y - cp.sum_squares(x - d), y <= x],
    "sqrt times y": lambda x, y, d: [cp.sqrt(x) @ y, cp.sum(y) >= d[0]],
    "y nonnegative by a constraint": lambda x, v, d: [cp.log(x + d) @ v + cp.sum(v), v >= d],
    "y bounded by data": lambda x, v, d: [cp.sqrt(x) @ (d - v + 1), v <= d],
    "minus a square times y": lambda x, y, q: [(q - cp.square(x)) @ y + cp.sum_squares(y)],
    "convex plus concave": lambda x, y, q: [cp.square(x) @ (1 - y) + 3 * q @ y],
    "entries of either kind": lambda x, y, q: [c @ cp.square(x - q) + q @ y],
    "times a norm": lambda x, v, d: [cp.sqrt(x[0]) * cp.norm(v - d) + cp.sum_squares(v)],
    "bounded by x's bounds": lambda x, v, d: [(5 - cp.square(x)) @ cp.abs(v - d), v <= 1],
    "elementwise": lambda x, y, d, q: [
        cp.sum(cp.entr(x + d) + cp.log1p(x) - cp.exp(cp.multiply(q, x)) - cp.logistic(x - q))
        - cp.sum(cp.huber(x - d, 0.4) + cp.abs(x - d) + cp.inv_pos(x + d) + cp.power(x + d, 2.5))
        + cp.minimum(x, d, 1.3) @ y
        - cp.maximum(x, 2 * q) @ y
    ],
    "reductions": lambda x, y, d, B: [
        (cp.min(x + d) + cp.pnorm(x + d, 0.5) - cp.max(B @ x) - cp.norm1(x - d)) * (y[0] + 1)
        - (cp.norm_inf(x - d) + cp.norm(x - d) + cp.pnorm(B @ x, 3) + cp.log_sum_exp(x - d)) * y[1]
    ],
    "by axis": lambda X, y, B: [
        -cp.norm(X - B, axis=0) @ y
        - cp.max(X + B, axis=1) @ y[:2]
        - cp.sum(cp.sum_squares(X - B, axis=1, keepdims=True))
    ],
    "quadratic forms": lambda x, y, d, P: [
        -cp.quad_form(x - d, P) - cp.quad_form(x, M) * y[0] - cp.quad_over_lin(x - d, x[0] + d[0])
    ],
    "nested": lambda x, y, d: [
        cp.log(d[0] + np.abs(c) @ cp.sqrt(x)) * (1 + y[0]) - cp.square(cp.norm(cp.pos(x - d / 2)))
    ],
    "through cvxpy": lambda x, X, y, d, B: [
        cp.geo_mean(x + d) * (1 + y[0])
        - cp.sum_largest(x - d, 2)
        - cp.sigma_max(X - B)
        - cp.sum(cp.kl_div(x, d) + cp.xexp(x))
        + cp.log_det(cp.diag(x + d))
    ],
    "indefinite in x": lambda x, y, q: [x[0] * x[1] - x[2] * x[2] + (q + x) @ y],
    "indefinite quad_form": lambda x, y, d: [cp.quad_form(x - d, M - 1.4 * np.eye(3)) + x @ y],
    "a random matrix between x and x": lambda x, y, D: [x @ (D @ x) + x @ y],
    "squares of either sign": lambda x, y, q, d: [q @ cp.square(x - d) + q @ y],
    "minus x times x": lambda x, y, d: [-cp.multiply(d, x) @ x + x @ y],
    "x times a concave term": lambda x, y, d: [x[::-1] @ cp.sqrt(x + d) - x @ cp.exp(x) + c @ y],
    "concave times a joint term": lambda x, y, d: [cp.sqrt(x[0]) * cp.norm1(y - x - d) + c @ y],
    "maximise": lambda x, y, d: [cp.Maximize(cp.square(x) @ y + cp.exp(d @ x / 5) - cp.sum(y))],
}

NONLINEAR = {
    "exponential demand": lambda x, u, d: [-x @ u, u <= cp.multiply(d, cp.exp(1 - x))],
    "logit demand": lambda x, u, a: [-x @ u, u <= a * cp.exp(-x) / (1 + cp.sum(cp.exp(-x)))],
    "truncated demand": lambda x, u, d: [-x @ u, u <= cp.pos(d - x)],
    "isoelastic demand": lambda x, u, d: [-x @ u, u <= cp.multiply(d, x**-1.5)],
    "a random elasticity": lambda p, t, a: [-p * t, t <= 3 * cp.exp(-a * cp.log(p))],
    "sales as a minimum": lambda x, d: [-x[0] * cp.minimum(x[1], d[0] * cp.exp(-x[0]))],
    "a minimum in a row": lambda x, u, d: [-x @ u, u <= cp.minimum(d, 1 / x)],
    "lost sales": lambda x, u: [cp.sum(cp.exp(-x) - u) - x @ u, u <= cp.exp(-x), u <= 0.4],
    "a shortfall": lambda x, y, d: [c @ y + 3 * cp.sum(cp.pos(cp.multiply(d, x / (1 + x)) - y))],
    "a scalar shortfall": lambda x, y, a: [x @ y + 9 * cp.pos(a * x[0] * x[1] - y[0])],
    "a squared miss": lambda x, v, d: [cp.sum_squares(v - cp.multiply(d, cp.log(x))) + c @ v],
    "an equation": lambda x, v, d: [d @ v, v == cp.abs(x - d) + x[0] * x[1]],
    "a cone": lambda x, v, q: [q @ v, cp.norm(v - cp.sqrt(x)) <= cp.exp(x[0])],
    "a convex price": lambda x, y, q: [(cp.exp(x) + 4 * q) @ y],
    "a free y": lambda x, v: [cp.log(x) @ v, v >= -1, v <= 2],
    "a quotient": lambda p, y, q: [q @ y / p],
    "three factors": lambda x, y, q: [x[0] * ((x + q) @ y) + (x[1] * x[2]) * cp.exp(-x[0])],
    "two terms in x": lambda x: [cp.sqrt(x) @ cp.abs(x - 1)],
    "a factor of either sign": lambda x, d: [(x - 1) @ cp.pos(d - x)],
    "data of either sign": lambda x, y, q: [q[0] * cp.exp(x[0]) - q[1] * cp.exp(x[1]) + y[0]],
    "a share of a norm": lambda x, v, d: [x[0] / (1 + x[0]) * cp.norm1(v - d) + c @ v / 20],
    "a matrix": lambda X, Y, B: [cp.sum(cp.multiply(B / X, Y)), cp.prod(X) + 1 >= Y],
}

# The first stage has the other sense.
OPPOSED = {
    "capacities": lambda x, u, d: [cp.Maximize(d @ u), u <= 2 - x, cp.sum(u) <= 2],
    "equations": lambda x, v, q, d: [cp.Maximize(q @ v), cp.sum(v) == x[0], v >= -d, v <= d + x],
    "x in both": lambda x, y, D, d, a: [cp.Maximize(x @ D @ y + c @ x + a), A @ y <= x[:2] + d[1:]],
    "nonpositive": lambda x, v, q: [cp.Maximize(q @ v), v <= 0, v >= -x, v[0] >= 0],
    "random rows": lambda x, y, D, d: [cp.Maximize(cp.sum(y)), D @ y <= d + x, y <= np.inf],
    "matrices": lambda X, Y, B: [cp.Maximize(cp.sum(cp.multiply(B, Y))), Y <= X, cp.sum(Y) <= 1],
    "symmetric": lambda p, Z, D: [cp.Maximize(cp.trace(D @ Z)), p >= Z, Z >= 0],
    "kinks": lambda x, v, d, q: [
        cp.Maximize(cp.sum(cp.minimum(v, x)) - 2 * cp.norm1(v - q) - x @ cp.pos(v - d))
    ],
    "the leader's terms": lambda x, y, d, q: [
        cp.Maximize(q @ y + cp.sum_squares(x - d) + cp.sum(cp.sqrt(x))),
        y <= x,
        cp.norm(x) <= 9,
        cp.hstack([y[0], x[0]]) <= 3,
    ],
    "the leader's products": lambda x, y, d, q: [
        cp.Maximize((q + x) @ y + x[0] * x[1] + x @ cp.pos(d - x) + x @ cp.minimum(y, x)),
    ],
    "a curved capacity": lambda x, u, d: [cp.Maximize(d @ u), u <= cp.exp(-x), cp.sum(u) <= 1],
    "max-min": lambda x, u, d, q: [cp.Minimize(d @ u + q @ x - 1), u >= x, cp.sum(u) >= 4],
}
