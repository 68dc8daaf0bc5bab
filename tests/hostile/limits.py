"""Risk measures and constraints across the scenarios, in odd units. Some limits cannot be met."""

import warnings
from dataclasses import dataclass
from math import inf

import cvxpy as cp
import numpy as np
from risk_models import cvar_by_hand, measure_by_hand

import dpme
from hostile.claims import Case, OracleError

_CHANCES = {
    **{"mean": 0.5, "cvar": 0.35, "chance": 0.2, "equation": 0.15, "integers": 0.2},
    **{"units": 0.5, "zero probability": 0.4, "maximise": 0.4, "no spill": 0.25, "squares": 0.2},
}
_MEASURES = ["neutral"] * 3 + ["CVaR", "WorstCase", "Entropic", "Semideviation", "Wasserstein"]


@dataclass
class _Plan:
    """Capacity x yields a random amount. What it lacks is bought in, or is short."""

    has: list
    measure: str
    c: np.ndarray
    budget: float
    yields: np.ndarray  # (S, n)
    demand: np.ndarray
    price: np.ndarray
    penalty: np.ndarray
    prob: np.ndarray
    most_mean: np.ndarray
    most_tail: float
    share: float
    level: float

    def risk(self, unit=1.0):
        distances = np.abs(self.demand[:, None] - self.demand).sum(axis=2)
        return {
            "neutral": None,
            "CVaR": dpme.CVaR(self.level, self.share),
            "WorstCase": dpme.WorstCase(),
            "Entropic": dpme.Entropic(self.share / 5 / unit),
            "Semideviation": dpme.Semideviation(self.share),
            "Wasserstein": dpme.Wasserstein(2 * self.level, distances),
        }[self.measure]

    def costs(self, price, bought, short):
        """Of one scenario, or of all, as the rows of the arguments."""
        terms = cp.multiply(price, bought) + cp.multiply(self.penalty, short)
        return cp.sum(terms + (0.2 * cp.square(bought) if "squares" in self.has else 0), axis=-1)


def draw(rng):
    has = {name for name, chance in _CHANCES.items() if rng.random() < chance}
    measure, n, count = str(rng.choice(_MEASURES)), rng.integers(1, 4), rng.choice([2, 5, 12, 30])
    if has & {"chance", "integers"}:  # The oracle's integer programs are linear, and small.
        has, count = has - {"squares"}, min(count, 12)
        measure = measure.replace("Entropic", "WorstCase")
    prob = rng.integers(1, 9, count) * 1.0
    prob[1:][rng.random(count - 1) < 0.3 * ("zero probability" in has)] = 0
    plan = _Plan(
        sorted(has),
        measure,
        rng.uniform(0.5, 2, n).round(1),
        round(n * rng.uniform(3, 14), 1),
        rng.uniform(0.6, 1.1, (count, n)).round(2),
        rng.uniform(1, 9, (count, n)).round(1),
        rng.uniform(2, 5, (count, n)).round(1),
        rng.uniform(0, 3, n).round(1),
        prob / prob.sum(),
        rng.choice([0, 0.1, 0.5, 1.5], n),
        round(n * rng.uniform(0, 2), 1),
        float(rng.choice([0.3, 0.7, 1])),
        float(rng.choice([0.5, 0.75, 0.9])),
    )
    x_unit, y_unit, unit = 10.0 ** (rng.integers(-4, 5, 3) * ("units" in has))
    x_unit, sign = 1.0 if "integers" in has else x_unit, -1 if "maximise" in has else 1
    methods = ["auto", "auto", "global"] + ["accelerated"] * (not has & {"chance", "integers"})
    method = str(rng.choice(methods))
    return Case(
        [measure, *plan.has, f"n={n}", f"S={count}", method],
        f"{plan}, in units {x_unit}, {y_unit}, {unit}",
        lambda: _problem(plan, x_unit, y_unit, unit, sign),
        lambda: (_by_hand(plan, None, 0.0),) * 2,
        lambda x, slack: _by_hand(plan, x / x_unit, slack),
        np.full(n, "integers" in has),
        {"method": method},
        provable=method != "accelerated",
        convex=True,
        unit=sign * unit,
    )


def _problem(p, x_unit, y_unit, unit, sign):
    n, sense = len(p.c), cp.Minimize if sign > 0 else cp.Maximize
    x = cp.Variable(n, integer="integers" in p.has) / x_unit
    bought, short = (cp.Variable(n, nonneg=True) / y_unit for _ in range(2))
    yields, demand, price = (cp.Parameter(n) for _ in range(3))
    rows = [cp.multiply(yields, x) + bought + short >= demand, cp.sum(bought) <= n]
    rows += [short <= demand / 2] * ("no spill" in p.has) + [short <= 10] * ("equation" in p.has)
    across = {
        "mean": dpme.mean(y_unit * short) <= y_unit * p.most_mean,
        "cvar": dpme.cvar(cp.sum(short), p.level) <= p.most_tail + 0.05 * x[0],
        "chance": dpme.chance(short <= 0.5) >= p.level,
        "equation": dpme.mean(bought[0]) == 0.4,
    }
    return dpme.TwoStageProblem(
        cp.Problem(sense(sign * unit * p.c @ x), [x >= 0, cp.sum(x) <= p.budget]),
        cp.Problem(sense(sign * unit * p.costs(price, bought, short)), rows),
        {yields: p.yields, demand: p.demand, price: p.price},
        p.prob,
        risk=p.risk(unit),
        across=[limit for name, limit in across.items() if name in p.has],
    )


def _by_hand(p, at, slack):
    (count, n), prob = p.demand.shape, p.prob
    x = cp.Variable(n, integer="integers" in p.has) if at is None else cp.Constant(at)
    if at is not None and max(-at.min(), at.sum() - p.budget) > max(slack, 1e-9):
        return inf
    bought, short = (cp.Variable((count, n), nonneg=True) for _ in range(2))
    holds = cp.Variable(count, boolean=True)
    rows = [cp.multiply(p.yields, x[None]) + bought + short >= p.demand - slack]
    rows += [cp.sum(bought, axis=1) <= n, short <= (p.demand / 2 if "no spill" in p.has else 10)]
    rows += [x >= 0, cp.sum(x) <= p.budget] * (at is None)
    tail = cvar_by_hand(cp.sum(short, axis=1), prob, p.level)
    across = {
        "mean": [prob @ short <= p.most_mean],
        "cvar": [tail <= p.most_tail + 0.05 * x[0]],
        "chance": [short <= 0.5 + 10 * (1 - holds[:, None]), prob @ holds >= p.level - 1e-9],
        "equation": [prob @ bought[:, 0] == 0.4],
    }
    value, more = measure_by_hand(p.risk(), p.costs(p.price, bought, short), prob)
    rows += more + [row for name in p.has for row in across.get(name, [])]
    whole = cp.Problem(cp.Minimize(p.c @ x + value), rows)
    exact = {
        "mip_rel_gap": 0,
        "mip_feasibility_tolerance": 1e-9,
        "primal_feasibility_tolerance": 1e-9,
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            whole.solve("HIGHS", **exact) if whole.is_lp() else whole.solve("CLARABEL")
    except cp.SolverError as error:
        raise OracleError(str(error)) from None
    if whole.status not in ("optimal", "infeasible"):
        raise OracleError(whole.status)
    return float(whole.value)
