"""Demand curves and odds: the default's point, the proofs, and the time beside IPOPT's."""

import itertools
import time

import cvxpy as cp
import numpy as np
from common import (
    CHECKED_COLUMNS,
    RUN_COLUMNS,
    chosen,
    heading,
    outside_model,
    parser_for,
    row,
    run_sections,
    timed_solve,
)

import dpme

SLOPE = np.array([0.3, 0.4])
CURVES = {
    "isoelastic": lambda lib, p, size: 5 * lib.multiply(size, p**-1.6),
    "logistic": lambda lib, p, size: size / (1 + lib.exp(lib.multiply(2 * SLOPE, p) - 4)),
    "truncated": lambda lib, p, size: lib.maximum(size - lib.multiply(4 * SLOPE, p), 0),
}


def prices(options):
    """Against the best values that a search on the closed form found."""
    model = outside_model(options, "price_curves")
    heading("Prices, S = 500", "model", "method", *CHECKED_COLUMNS)
    for (curve, n), best in model["BEST"].items():
        for method in ("auto", "global") if (curve, n) != ("logit", 8) else ("auto",):
            if options.only in (name := f"{curve} {n}"):
                parts = model["parts"](curve, n=n)
                run = timed_solve(parts, method, time_limit=1 if options.tiny else 70)
                row(name, method, *run.checked_cells(best))


def curves(options):
    """Two products. A limit on their total stock never binds, but puts them in one tree."""
    sizes, cost = np.random.default_rng(0).uniform(8, 14, (50, 2)), np.array([2.0, 1.5])
    heading("Two products against a grid, S = 50", "demand", "stock", *CHECKED_COLUMNS)
    for name, is_joint in itertools.product(chosen(CURVES, options), (False, True)):
        grid = np.linspace(2, 10, 4001)[:, None, None]
        demand = CURVES[name](np, grid, sizes)
        sales = np.minimum(demand[:, :, None], demand[:, None]).mean(axis=2)
        best = (grid * sales - cost * demand).max(axis=(0, 1)).sum()

        price, stock = cp.Variable(2, bounds=[2, 10]), cp.Variable(2, nonneg=True)
        sold, size = cp.Variable(2, nonneg=True), cp.Parameter(2)
        first = cp.Problem(cp.Maximize(-cost @ stock), [cp.sum(stock) <= 100] * is_joint)
        limits = [sold <= stock, sold <= CURVES[name](cp, price, size)]
        second = cp.Problem(cp.Maximize(price @ sold), limits)
        problem = dpme.TwoStageProblem(first, second, {size: sizes}, first_variables=[price])
        run = timed_solve(problem, "global", time_limit=1 if options.tiny else 20)
        row(name, "joint" if is_joint else "apart", *run.checked_cells(best))


def odds(options):
    heading("Probabilities that are nonlinear in x", "model", "variables", "method", *RUN_COLUMNS)
    for name, full in ("retrofit_logit", 10), ("retrofit_product", 8):
        parts = outside_model(options, name)["parts"]
        for n, method in (4, "global"), (full, "auto"), (full, "global"):
            if options.only in name:
                limit = 1 if options.tiny else 30 if n < full else 10
                run = timed_solve(parts(n=n), method, time_limit=limit)
                row(name, n, method, *run.cells())


def ipopt(options):
    """IPOPT's time is its solve alone. dpme's includes compiling the model."""
    model, count = outside_model(options, "price_curves"), 200 if options.tiny else 10_000
    columns = "IPOPT's status", "its objective", "its seconds", "method", *RUN_COLUMNS, "ratio"
    heading(f"Against IPOPT on the extensive form, S = {count:,}", "model", *columns)
    for curve, n in ("logit", 3), ("logit", 8):
        if options.only in (name := f"{curve} {n}"):
            status, objective, seconds = by_ipopt(curve, *model["data"](count, n), options.limit)
            for method in "auto", "accelerated":
                run = timed_solve(model["parts"](curve, count, n), method)
                theirs = status, f"{objective:.8g}", f"{seconds:.1f}"
                row(name, *theirs, method, *run.cells(), f"{seconds / run.seconds:.1f}")


def by_ipopt(curve, cost, slope, appeal, market, limit):
    """With the settings of dpme's own baseline, and a variable for each product's share, which
    keeps the scenarios' rows linear and the Hessian sparse."""
    import casadi as ca

    count, n = market.shape
    price, stock, share = (ca.MX.sym(name, n) for name in ("price", "stock", "share"))
    sold, pull = ca.MX.sym("sold", n, count), ca.exp(appeal - slope * price)
    rows = ca.vertcat(
        share - (pull / (1 + ca.sum1(pull)) if curve == "logit" else pull),
        ca.vec(sold - ca.repmat(stock, 1, count)),
        ca.vec(sold - ca.DM(market.T) * ca.repmat(share, 1, count)),
    )
    loss = ca.dot(cost, stock) - ca.dot(price, ca.sum2(sold)) / count
    program = {"x": ca.vertcat(price, stock, share, ca.vec(sold)), "f": loss, "g": rows}
    settings = {"print_level": 0, "sb": "yes", "max_cpu_time": limit, "obj_scaling_factor": count}
    settings |= {"mumps_pivot_order": 6, "mumps_scaling": 0, "mumps_permuting_scaling": 0}
    settings |= {"min_refinement_steps": 0}
    solver = ca.nlpsol("extensive", "ipopt", program, {"ipopt": settings, "print_time": False})
    others = np.zeros(n * (count + 2))
    began = time.perf_counter()
    found = solver(
        x0=np.append(np.full(n, 17.5), others),
        lbx=np.append(np.full(n, 5), others),
        ubx=np.append(np.full(n, 30), others + np.inf),
        lbg=np.append(np.zeros(n), np.full(2 * n * count, -np.inf)),
        ubg=0,
    )
    return solver.stats()["return_status"], -float(found["f"]), time.perf_counter() - began


if __name__ == "__main__":
    sections = [prices, curves, odds, ipopt]
    parser = parser_for(__doc__, sections)
    parser.add_argument("--limit", type=float, default=50.0, help="seconds for each run of IPOPT")
    run_sections(parser, sections)
