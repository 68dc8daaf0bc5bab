"""Integer recourse and hard masters: python benchmarks/integer_recourse.py [SECTION ...].

Everything runs on two threads. Run it on an idle machine. It prints Markdown. The SIPLIB problems
that take minutes run only with --large.
"""

import time

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp
from common import (
    CHECKED_COLUMNS,
    RUN_COLUMNS,
    chosen,
    heading,
    outside,
    parser_for,
    row,
    run_sections,
    timed_solve,
)
from scipy.sparse.csgraph import dijkstra

import dpme

SIPLIB = {"sslp_5_25_100": -127.37, "sslp_15_45_10": -260.5}
LARGE_SIPLIB = {
    "sslp_10_50_50": -364.64,
    "sslp_10_50_500": -349.136,
    "sslp_10_50_2000": -347.262,
    "dcap233_200": 1834.565,
    "sizes3": 226191.40,  # SCIP's, on these files. The published 224,434 is below their bound.
}
SMUGGLING = {"published": (None, 0.313135), "half": (0.5, 0.275515), "tenth": (0.1, 0.216429)}
"""By what a sensor leaves of the chance to cross unseen, with the optima."""
_BUDGET = 30
_BESIDE_HIGHS = "HiGHS's gap", "its seconds", "our time over its"


def _beside_highs(problem, ours, limit):
    """HiGHS on the extensive form, with its own default tolerances."""
    method = dpme.baselines.Highs(options={"mip_rel_gap": 1e-4, "mip_feasibility_tolerance": 1e-6})
    theirs = dpme.solve(problem, method, threads=2, time_limit=limit)
    gap = abs(theirs.objective - theirs.claimed_bound) / abs(theirs.objective)
    seconds = theirs.solver_seconds
    return f"{gap:.1e}", f"{seconds:.2f}", f"{ours.seconds / seconds:.2f}"


def siplib(options):
    import resource

    optima = SIPLIB | (LARGE_SIPLIB if options.large else {})
    heading("SIPLIB", "problem", *CHECKED_COLUMNS, "most MB so far", *_BESIDE_HIGHS)
    limit = 1 if options.tiny else 300
    for name in chosen(optima, options):
        problem = dpme.read_smps(outside(options, f"integer/recourse/{name}"))
        ours = timed_solve(problem, threads=2, time_limit=limit)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        their_limit = min(limit, max(60, 2 * ours.seconds))
        beside = "not run", "", ""
        if not name.startswith("sslp_10"):  # Those take HiGHS many minutes.
            beside = _beside_highs(problem, ours, their_limit)
        row(name, *ours.checked_cells(optima[name]), peak, *beside)


def _commitment(units, hours, count, is_integer):
    """Commit slow units now. Two quick ones may start in each scenario, at a cost an hour."""
    rng = np.random.default_rng(0)
    size = np.linspace(200, 70, units)[:, None]
    fuel, idle = np.linspace(18, 36, units), np.linspace(600, 190, units)
    shape = size.sum() * (0.55 + 0.25 * np.sin(np.pi * np.arange(hours) / hours))
    loads = shape * (1 + rng.normal(0, 0.1, (count, 1)) + rng.normal(0, 0.04, (count, hours)))
    on, starts = cp.Variable((units, hours), boolean=True), cp.Variable((units, hours), nonneg=True)
    first = cp.Problem(
        cp.Minimize(cp.sum(idle @ (on + 4 * starts))),
        [starts[:, 0] >= on[:, 0], starts[:, 1:] >= cp.diff(on, axis=1)],
    )
    made, quick, load = cp.Variable((units, hours)), cp.Variable((2, hours)), cp.Parameter(hours)
    running = cp.Variable((2, hours), **{"boolean": True} if is_integer else {"bounds": [0, 1]})
    shed, spilled = cp.Variable(hours, nonneg=True), cp.Variable(hours, nonneg=True)
    cost = cp.sum(fuel @ made + 1000 * shed + 5 * spilled) + cp.sum(60 * quick + 900 * running)
    rows = [
        made <= cp.multiply(size, on),
        made >= cp.multiply(0.4 * size, on),
        cp.abs(cp.diff(made, axis=1)) <= 0.6 * size,
        quick <= 50 * running,
        quick >= 25 * running,
        cp.sum(made, axis=0) + cp.sum(quick, axis=0) + shed - spilled == load,
    ]
    return dpme.TwoStageProblem(first, cp.Problem(cp.Minimize(cost), rows), {load: loads})


def commitment(options):
    heading("Unit commitment", "model", *RUN_COLUMNS, *_BESIDE_HIGHS)
    sizes = {"linear recourse": (10, 24, 30, False), "integer recourse": (5, 12, 50, True)}
    for name in chosen(sizes, options):
        problem, limit = _commitment(*sizes[name]), 1 if options.tiny else 60
        ours = timed_solve(problem, threads=2, time_limit=limit)
        row(name, *ours.cells(), *_beside_highs(problem, ours, limit))


def _smuggling(data, share):
    """The costs, rows and bounds of the dual of each smuggler's most reliable path.

    `data` has each arc's `tail`, `head` and chance to `evade`; `evade_sensed` for the first arcs,
    which can take a sensor; and each scenario's `origin`, `target` and `prob`. Nodes count from 0.
    """
    tail, head, unseen = data["tail"], data["head"], data["evade"]
    sensors, count = len(data["evade_sensed"]), len(data["prob"])
    sensed = data["evade_sensed"] if share is None else share * unseen[:sensors]
    nodes, sites = np.eye(max(tail.max(), head.max()) + 1), np.arange(sensors)
    lengths = sp.csr_array((np.finfo(float).tiny - np.log(unseen), (head, tail)), nodes.shape)
    onwards = np.exp(-dijkstra(lengths, indices=data["target"]))[:, head[sites]]
    arcs, chances = np.append(np.arange(len(tail)), sites), np.append(unseen, sensed)
    W = sp.csr_array(nodes[tail[arcs]] - chances[:, None] * nodes[head[arcs]])
    slopes = (unseen[sites] - sensed) * onwards
    T = [sp.csr_array((slopes[s], (sites, sites)), (len(arcs), sensors)) for s in range(count)]
    return nodes[data["origin"]], W, T, nodes[data["target"]], data["prob"]


def _highs_with(cost, lo, hi, rows, row_lo, row_hi):
    highs = highspy.Highs()
    highs.silent()
    highs.addVars(len(cost), lo, hi)
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
    _add_rows(highs, rows, row_lo, row_hi)
    return highs


def _add_rows(highs, rows, lo, hi):
    rows = sp.csr_array(rows)
    highs.addRows(len(lo), lo, hi, rows.nnz, rows.indptr, rows.indices, rows.data)


def _plain_benders(q, W, T, y_lo, prob, limit):
    """A cut for each scenario, from one warm simplex object. Returns the value and the gap."""
    (count, n2), (m2, n1), began = q.shape, T[0].shape, time.perf_counter()
    is_x, columns = np.arange(n1 + count) < n1, np.arange(n2)
    free, open_rows, sites = np.full(n2, np.inf), np.full(m2, np.inf), np.arange(n1)
    bounds = np.zeros(n1 + count), np.where(is_x, 1, np.inf)
    master = _highs_with(np.append(np.zeros(n1), prob), *bounds, [1.0 * is_x], [0], [_BUDGET])
    master.changeColsIntegrality(n1, sites, np.ones(n1, np.uint8))
    master.setOptionValue("mip_rel_gap", 5e-5)
    paths = _highs_with(q[0], y_lo[0], free, W, np.zeros(m2), open_rows)
    x, levels, best, bound = np.zeros(n1), np.zeros(count), np.inf, 0.0
    while True:
        values, slopes = np.empty(count), np.empty((count, n1))
        for s in range(count):
            paths.changeColsCost(n2, columns, q[s])
            if not s or (y_lo[s] != y_lo[s - 1]).any():  # One target's scenarios are neighbours.
                paths.changeColsBounds(n2, columns, y_lo[s], free)
                paths.changeRowsBounds(n1, sites, -(T[s] @ x)[:n1], open_rows[:n1])
            paths.run()
            values[s] = paths.getObjectiveValue()
            slopes[s] = -(np.array(paths.getSolution().row_dual) @ T[s])
        best = min(best, prob @ values)
        left = limit - (time.perf_counter() - began)
        if best - bound <= 1e-4 * best or left <= 0:
            return best, 1 - bound / best
        low = np.flatnonzero(levels < values - 1e-7)
        cuts = np.hstack([-slopes, np.eye(count)])[low]
        _add_rows(master, cuts, (values - slopes @ x)[low], np.full(len(low), np.inf))
        master.setOptionValue("time_limit", left)
        master.run()
        point, bound = np.array(master.getSolution().col_value), master.getInfo().mip_dual_bound
        x, levels = point[:n1].round(), point[n1:]


def smuggling(options):
    data, limit = np.load(outside(options, "integer/smuggling.npz")), 2 if options.tiny else 120
    columns = "plain loop's value", "its gap", "its seconds", "our time over its"
    heading("Pan and Morton's interdiction", "sensors", *CHECKED_COLUMNS, *columns)
    for name in chosen(SMUGGLING, options):
        share, optimum = SMUGGLING[name]
        q, W, T, y_lo, prob = arrays = _smuggling(data, share)
        ones = np.ones(T[0].shape[1])
        first = dpme.FirstStage(0 * ones, [ones], a_hi=_BUDGET, x_hi=1, integer=True)
        problem = dpme.BilinearProblem(first, dpme.Scenarios(q, W, T, 0, y_lo=y_lo, prob=prob))
        ours, began = timed_solve(problem, threads=2, time_limit=limit), time.perf_counter()
        value, gap = _plain_benders(*arrays, limit)
        seconds = time.perf_counter() - began
        plain = f"{value:.8g}", f"{gap:.1e}", f"{seconds:.2f}", f"{ours.seconds / seconds:.2f}"
        row(name, *ours.checked_cells(optimum), *plain)


SECTIONS = siplib, commitment, smuggling

if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS)
    parser.add_argument("--large", action="store_true", help="add the large SIPLIB problems")
    run_sections(parser, SECTIONS)
