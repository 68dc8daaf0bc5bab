"""A small supply model, as dpme takes it and as an extensive form written by hand in cvxpy."""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import dpme

ITEMS = 3


@dataclass
class Supply:
    """Stock is bought first. Then demand is met from stock, by rush orders, or not at all."""

    count: int = 12
    sign: int = 1
    seed: int = 0
    curved: bool = False
    integer: bool = False

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.demands = rng.lognormal(3, 0.4, (self.count, ITEMS))
        self.prices = rng.uniform(3, 6, (self.count, ITEMS))
        self.prob = rng.uniform(0.2, 1, self.count)
        self.prob[[self.demands.sum(axis=1).argmax(), 1]] = 0
        self.prob /= self.prob.sum()
        self.unit_cost = rng.uniform(1, 1.5, ITEMS)
        self.stock = cp.Variable(ITEMS, name="stock", integer=self.integer and [(0,)])
        self.rush = cp.Variable(ITEMS, name="rush", nonneg=True)
        self.short = cp.Variable(ITEMS, name="short", nonneg=True)
        self.demand, self.price = cp.Parameter(ITEMS, name="demand"), cp.Parameter(ITEMS)
        self.most = cp.Parameter(value=125.0)
        self.budget = self.unit_cost @ self.stock <= self.most
        self.first = [self.budget, self.stock >= 0, self.stock <= 60]

    @cached_property
    def measures(self):
        return {
            "mean": None,
            "cvar": dpme.CVaR(0.7, 0.8),
            "worst": dpme.WorstCase(),
            "entropic": dpme.Entropic(0.04),
            "semideviation": dpme.Semideviation(0.8),
            "wasserstein": dpme.Wasserstein(4.0, cdist(self.demands, self.demands)),
        }

    def cost(self, price, rush, short):
        curve = 0.05 * cp.sum_squares(short) if self.curved else 0
        return price @ rush + 2 * cp.sum(short) + 0.1 * self.stock[0] + curve

    def rows(self, demand, rush, short):
        return [self.stock + rush + short >= demand, cp.sum(rush) <= 12, short <= demand]

    def problem(self, risk=None, **options):
        sense = cp.Minimize if self.sign > 0 else cp.Maximize
        cost = self.sign * self.cost(self.price, self.rush, self.short)
        return dpme.TwoStageProblem(
            cp.Problem(sense(self.sign * self.unit_cost @ self.stock), self.first),
            cp.Problem(sense(cost), self.rows(self.demand, self.rush, self.short)),
            {self.demand: self.demands, self.price: self.prices},
            self.prob,
            risk=risk,
            **options,
        )

    def by_hand(self, risk=None, limits=lambda short: [], at=None):
        """The optimum. `limits` gives constraints on the shortages of all scenarios, (S, ITEMS)."""
        rush, short = (cp.Variable((self.count, ITEMS), nonneg=True) for _ in range(2))
        rows = [*self.first, *limits(short), *([] if at is None else [self.stock == at])]
        for s in range(self.count):
            rows += self.rows(self.demands[s], rush[s], short[s])
        costs = cp.hstack([self.cost(self.prices[s], rush[s], short[s]) for s in range(self.count)])
        value, more = measure_by_hand(risk, costs, self.prob)
        whole = cp.Problem(cp.Minimize(self.unit_cost @ self.stock + value), rows + more)
        if whole.is_lp():
            return self.sign * whole.solve("HIGHS", mip_rel_gap=1e-8)
        if not whole.is_mixed_integer():
            return self.sign * whole.solve("CLARABEL")
        if not isinstance(risk, dpme.Entropic):
            return self.sign * whole.solve("SCIP")
        # SCIP takes no exponential cone. The problem is convex in its one integer, whose best
        # value is next to the relaxed one.
        relaxed = replace(self, integer=False)
        relaxed.by_hand(risk, limits)
        below, rows, values = np.floor(relaxed.stock.value[0]), relaxed.first, []
        for whole_number in below, below + 1:
            relaxed.first = [*rows, relaxed.stock[0] == whole_number]
            values.append(self.sign * relaxed.by_hand(risk, limits))
        return self.sign * min(values)


def measure_by_hand(risk, costs, prob):
    """An expression and its constraints, from each measure's textbook formula."""
    likely = np.flatnonzero(prob)
    if risk is None:
        return prob @ costs, []
    if isinstance(risk, dpme.CVaR):
        tail = cvar_by_hand(costs, prob, risk.alpha)
        return (1 - risk.weight) * prob @ costs + risk.weight * tail, []
    if isinstance(risk, dpme.WorstCase):
        return cp.max(costs[likely]), []
    if isinstance(risk, dpme.Entropic):
        exponents = risk.aversion * costs[likely] + np.log(prob[likely])
        return cp.log_sum_exp(exponents) / risk.aversion, []
    above = cp.Variable(len(prob))
    if isinstance(risk, dpme.Semideviation):
        return prob @ above + risk.weight * prob @ cp.pos(above - prob @ above), [above >= costs]
    price, best = cp.Variable(nonneg=True), cp.Variable(len(prob))
    moves = best[:, None] + price * risk.distances >= above[None, :]
    return risk.radius * price + prob @ best, [moves, above >= costs]


def cvar_by_hand(losses, prob, alpha):
    threshold = cp.Variable()
    return threshold + prob @ cp.pos(losses - threshold) / (1 - alpha)
