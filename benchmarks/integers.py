"""Integers, risk and smooth probabilities: python benchmarks/integers.py [SECTION ...].

The default method runs on one thread, unless a table says otherwise. Run it on an idle machine.
It needs the `dev` extra, and prints Markdown.
"""

import json
from functools import partial

import numpy as np
import random_cases
import scipy.sparse as sp
from common import (
    CHECKED_COLUMNS,
    RUN_COLUMNS,
    chosen,
    heading,
    outside,
    outside_model,
    parser_for,
    row,
    run_sections,
    timed_solve,
)
from scipy.optimize import LinearConstraint, minimize
from scipy.special import expit, softmax

import dpme

SMPS = {"farmer": -108389.9994, "airlift_200": 281652.4762, "sslp_5_25_50": -127.7}
"""HiGHS's optima of the extensive forms."""
_STARTS = 10


def _network(data):
    tail, head, capacity = (np.array(data[name]) for name in ("tail", "head", "capacity"))
    supply, arcs = np.array(data["supply"]), len(tail)
    nodes = np.eye(supply.shape[1])
    second = dpme.Scenarios(
        q=data["flow_cost"],
        W=sp.vstack([sp.csr_array(nodes[:, tail] - nodes[:, head]), sp.eye_array(arcs)]),
        T=[sp.vstack([sp.csr_array((len(nodes), arcs)), sp.diags_array(-c)]) for c in capacity],
        h_lo=np.hstack([supply, np.full(capacity.shape, -np.inf)]),
        h_hi=np.hstack([supply, np.zeros(capacity.shape)]),
        prob=data["prob"],
    )
    return dpme.BilinearProblem(dpme.FirstStage(c=data["build_cost"], x_hi=1, integer=True), second)


def _networks(options, nodes):
    everything = json.loads(outside(options, "integer/networks.json").read_text())
    return {
        name: (partial(_network, data), data["optimum"])
        for name, data in everything.items()
        if len(data["supply"][0]) == nodes
    }


def _solve_each(options, title, problems):
    heading(title, "problem", *CHECKED_COLUMNS)
    for name in chosen(problems, options)[: 1 if options.tiny else None]:
        make, optimum = problems[name]
        row(name, *timed_solve(make(), time_limit=2 if options.tiny else 60).checked_cells(optimum))


def public(options):
    problems = {
        name: (partial(dpme.read_smps, outside(options, f"integer/smps/{name}")), optimum)
        for name, optimum in SMPS.items()
    }
    _solve_each(options, "Public problems with integers", problems | _networks(options, 10))


def large_networks(options):
    _solve_each(options, "Networks of 30 nodes, in 60 s", _networks(options, 30))


def _facility(data, count, seed):
    capacity, most = np.array(data["capacity"]), np.array(data["demand"])
    sites, customers = len(capacity), len(most)
    demand = np.random.default_rng(seed).random((customers, count)).T * most
    first = dpme.FirstStage(data["open_cost"], [capacity], a_lo=most.sum(), x_hi=1, integer=True)
    served = sp.kron(np.ones((1, sites)), sp.eye_array(customers))
    second = dpme.Scenarios(
        q=np.ravel(data["unit_cost"]),
        W=sp.vstack([served, -sp.kron(sp.eye_array(sites), np.ones((1, customers)))]),
        T=np.vstack([np.zeros((customers, sites)), np.diag(capacity)]),
        h_lo=np.hstack([demand, np.zeros((count, sites))]),
    )
    return dpme.BilinearProblem(first, second, risk=dpme.CVaR(0.9))


def facilities(options):
    problems = json.loads(outside(options, "integer/facilities.json").read_text())
    columns = "problem", *CHECKED_COLUMNS, "published seconds, other hardware"
    heading("Facility location with CVaR, on two threads", *columns)
    runs = {
        f"{name}, S = {line['scenarios']}, seed {line['seed']}": (data, line)
        for name, data in problems.items()
        for line in data["published"]
    }
    for name in chosen(runs, options)[: 1 if options.tiny else None]:
        data, line = runs[name]
        problem = _facility(data, line["scenarios"], line["seed"])
        run = timed_solve(problem, threads=2, time_limit=5 if options.tiny else 300)
        row(name, *run.checked_cells(line["optimum"]), line["seconds"])


def random(options):
    cases = random_cases.global_cases
    kinds = cases.INTEGER + cases.RISK + cases.BOTH
    random_cases.check(options, kinds, 320)


def _outcomes(parts):
    """Each scenario's cost by HiGHS, for a second stage without x."""
    ((parameter, data),) = parts["scenarios"].items()
    costs = []
    for parameter.value in data:
        costs.append(parts["second_stage"].solve("HIGHS"))
    return data, np.array(costs)


def _best_of_starts(objective, size, constraints=()):
    rng = np.random.default_rng(0)
    search = partial(minimize, objective, method="SLSQP", bounds=[(0, 1)] * size, tol=1e-12)
    found = (search(rng.random(size), constraints=constraints) for _ in range(_STARTS))
    return min(each.fun for each in found if each.success)


def _logit(parts):
    """The objective as a formula in x, and the least that a search of it finds."""
    damage, costs = _outcomes(parts)

    def objective(x):
        return x.sum() + softmax(-damage @ x) @ costs

    return objective, _best_of_starts(objective, damage.shape[1])


def _product(parts):
    is_up, costs = _outcomes(parts)

    def objective(x):
        survival = 0.6 + 0.35 * x
        return np.where(is_up, survival, 1 - survival).prod(axis=1) @ costs

    links = is_up.shape[1]
    return objective, _best_of_starts(objective, links, LinearConstraint(np.ones(links), ub=3))


def _price_cvar(parts):
    """x is (stock, threshold, price). The search rounds the kinks, less and less."""
    (market,), slope, tail = parts["scenarios"].values(), 7, 0.1
    cost, n = parts["first_stage"].constraints[0].args[0].value, market.shape[1]

    def objective(x):
        stock, threshold, price = x[:n], x[n], x[n + 1 :]
        revenue = np.minimum(stock, market - slope * price) @ price
        return cost @ stock + threshold + np.maximum(-revenue - threshold, 0).mean() / tail

    def rounded(x, width):
        stock, threshold, price = x[:n], x[n], x[n + 1 :]
        spare = (stock - market + slope * price) / width
        sold, is_spare = stock - width * np.logaddexp(0, spare), expit(spare)
        loss = (-sold @ price - threshold) / (10 * width)
        weight = expit(loss) / (tail * len(market))
        value = cost @ stock + threshold + 10 * width * np.logaddexp(0, loss).mean() / tail
        by_stock = cost - weight @ (1 - is_spare) * price
        by_price = weight @ (slope * is_spare * price - sold)
        return value, np.concatenate([by_stock, [1 - weight.sum()], by_price])

    rng, values = np.random.default_rng(0), []
    bounds = [(0, None)] * n + [(None, None)] + [(c, 4 * c) for c in cost]
    for _ in range(_STARTS // 3):
        x = np.concatenate([rng.uniform(50, 200, n), [0], cost * rng.uniform(1, 4, n)])
        for width in 10, 1, 0.1, 0.01, 0.001:
            x = minimize(
                rounded,
                x,
                (width,),
                "SLSQP",
                True,
                bounds=bounds,
                tol=1e-10,
                options={"maxiter": 500},
            ).x
        values.append(objective(x))
    return objective, min(values)


def smooth(options):
    searches = {"retrofit_logit": _logit, "retrofit_product": _product, "price_cvar": _price_cvar}
    scripts = {name: outside_model(options, name) for name in chosen(searches, options)}
    columns = "model", *RUN_COLUMNS, "its formula at our x", "SLSQP's best on the formula"
    heading("Smooth probabilities, and a price under CVaR", *columns)
    for name, script in scripts.items():
        run = timed_solve(script["parts"](), time_limit=5 if options.tiny else 120)
        formula, best = searches[name](script["parts"]())
        value = formula(np.array(run.x)) if run.x else np.nan
        row(name, *run.cells(), f"{value:.8g}", f"{best:.8g}")


SECTIONS = public, large_networks, facilities, random, smooth

if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS)
    parser.add_argument("--seed", type=int, default=0, help="the random problems' first seed")
    run_sections(parser, SECTIONS)
