"""The mixed problems as Pyomo models, in which the first stage's cost may be random too."""

from dataclasses import replace
from math import inf

import numpy as np
import pyomo.environ as pyo

import dpme
from hostile import mixed


def draw(rng):
    case = mixed.draw(rng)
    while "arrays" not in case.ingredients or np.asarray(case.problem().scenarios.w).any():
        case = mixed.draw(rng)
    arrays, ingredients = case.problem(), [*case.ingredients, "pyomo"]
    prob = arrays.scenarios.prob
    factors = np.ones(len(prob))
    if arrays.risk is None and rng.random() < 0.5:  # With a mean of 1 they change no objective.
        factors = rng.uniform(0.5, 1.5, len(prob))
        factors /= prob @ factors
        ingredients.append("random first cost")

    def problem():
        options = {"first_variables": "x", "prob": prob, "risk": arrays.risk}
        return dpme.from_pyomo(_model, range(len(prob)), p=arrays, factors=factors, **options)

    return replace(case, ingredients=ingredients, problem=problem)


def _model(s, p, factors):
    m, first, second = pyo.ConcreteModel(), p.first, p.scenarios
    y_lo, y_hi = second.y_lo.at(s), second.y_hi.at(s)
    m.x = pyo.Var(range(len(first.c)), bounds=lambda m, k: (first.x_lo[k], first.x_hi[k]))
    m.y = pyo.Var(range(len(y_lo)), bounds=lambda m, k: (y_lo[k], y_hi[k]))
    for k in np.flatnonzero(first.integer):
        m.x[k].domain = pyo.Integers
    x, y, m.rows = list(m.x.values()), list(m.y.values()), pyo.ConstraintList()
    both = np.hstack([second.T.at(s).toarray(), second.W.at(s).toarray()])
    for matrix, lows, highs in (
        (first.A.toarray(), first.a_lo, first.a_hi),
        (both, second.h_lo.at(s), second.h_hi.at(s)),
    ):
        for row, lo, hi in zip(matrix.tolist(), lows.tolist(), highs.tolist(), strict=True):
            if lo > -inf or hi < inf:
                m.rows.add((lo, sum(a * v for a, v in zip(row, x + y, strict=False)), hi))

    def form(matrix, left, right):
        return sum(float(a) * left[i] * right[j] for (i, j), a in matrix.todok().items())

    own = np.dot(second.q.at(s), y) + form(second.Q.at(s), y, y) / 2
    cost = p.offset + factors[s] * np.dot(first.c, x) + form(first.P, x, x) / 2
    cost += second.w0.at(s)[0] * own + form(second.D.at(s), x, y)
    m.cost = pyo.Objective(expr=p.sign * cost, sense=pyo.minimize if p.sign > 0 else pyo.maximize)
    return m
