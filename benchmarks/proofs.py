"""Global optima and their proofs: python benchmarks/proofs.py [SECTION ...].

Everything runs on one thread. Run it on an idle machine. It needs the `dev` extra, and prints
Markdown.
"""

import json
from collections import Counter
from functools import partial
from itertools import product

import cvxpy as cp
import numba
import numpy as np
import random_cases
from common import (
    CHECKED_COLUMNS,
    RUN_COLUMNS,
    chosen,
    heading,
    outside,
    outside_model,
    parser_for,
    quickest,
    row,
    run_sections,
    say,
    timed_solve,
)

from dpme.families import interdiction, power_planning

MODELS = "price_newsvendor", "scale_economies", "maxflow_interdiction", "retrofit_mixture"


def _limit(options, seconds):
    return 1 if options.tiny else seconds


def _first(options, items):
    return list(items)[: 1 if options.tiny else None]


def _in_two_stages(data):
    """A quadratic program's convex part stays in the first stage, and its concave part goes on."""
    x, y, noise = cp.Variable(len(data["c"]), name="x"), cp.Variable(name="y"), cp.Parameter()
    values, vectors = np.linalg.eigh(data["H"])
    roots, zero = (vectors * np.sqrt(np.abs(values) / 2)).T, 1e-12 * np.abs(values).max()
    cost = data["offset"] + np.array(data["c"]) @ x
    convex, concave = (
        cp.sum_squares(roots[kept] @ x) if kept.any() else 0
        for kept in (values > zero, values < -zero)
    )
    rows = np.vstack([np.reshape(data["A"], (-1, x.size)), np.eye(x.size)])
    lo, hi = np.array(data["a_lo"] + data["x_lo"]), np.array(data["a_hi"] + data["x_hi"])
    equal = lo == hi
    below, above = (lo > -1e20) & ~equal, (hi < 1e20) & ~equal
    limits = [rows[equal] @ x == lo[equal]] if equal.any() else []
    limits += [rows[below] @ x >= lo[below]] if below.any() else []
    limits += [rows[above] @ x <= hi[above]] if above.any() else []
    return {
        "first_stage": cp.Problem(cp.Minimize(cost + convex), limits),
        "second_stage": cp.Problem(cp.Minimize(y - concave), [y >= noise]),
        "scenarios": {noise: [-1.0, 0.0, 1.0]},
    }


def public(options):
    problems = json.loads(outside(options, "global/quadratic.json").read_text())
    heading("Public quadratic programs, in 20 s", "problem", "method", *CHECKED_COLUMNS)
    names, proved, found = _first(options, chosen(problems, options)), Counter(), Counter()
    for name, method in product(names, ("auto", "global")):
        optimum = problems[name]["optimum"]
        run = timed_solve(_in_two_stages(problems[name]), method, time_limit=20)
        proved[method] += run.proves()
        found[method] += run.error(optimum, floor=1) <= 1e-4
        row(name, method, *run.checked_cells(optimum))
    for method in proved:
        say(f"Of {len(names)} optima, {method} finds {found[method]} and proves {proved[method]}.")


@numba.njit
def _mean_cut(tails, heads, lengths):
    """The mean length of a shortest path from the first face to the last, by Bellman and Ford."""
    distance = np.full((heads.max() + 1, lengths.shape[1]), 1e4)
    distance[0], before = 0, np.inf
    while distance.sum() < before:
        before = distance.sum()
        for arc in range(len(tails)):
            tail, head, length = distance[tails[arc]], distance[heads[arc]], lengths[arc]
            for s in range(len(length)):
                head[s] = min(head[s], tail[s] + length[s])
    return distance[-1].mean()


def enumerated(grid):
    """The optimum over all attacks on whole edges. The objective is concave, so one is optimal."""
    second, edges = grid.scenarios, len(grid.first.c)
    faces = np.asarray(second.W)
    faces = np.vstack([faces, -faces.sum(axis=0)])
    tails, heads = faces.argmax(axis=0), faces.argmin(axis=0)
    lengths, change = np.asarray(second.q).T.copy(), second.D.entries.columns()
    most_saved = -change[:edges].mean(axis=1)
    order = np.argsort(-most_saved)

    def search(lengths, candidates, budget, best):
        value = _mean_cut(tails, heads, lengths)
        best = min(best, value)
        for k, edge in enumerate(candidates if budget else ()):
            # An attack cannot shorten a path by more than it shortens the edge.
            if value - most_saved[candidates[k : k + budget]].sum() >= best:
                break
            attacked = lengths.copy()
            attacked[[edge, edge + edges]] += change[[edge, edge + edges]]
            best = search(attacked, candidates[k + 1 :], budget - 1, best)
        return best

    return search(lengths, order, int(grid.first.a_hi[0]), np.inf)


def small_grids(options):
    count = 10 if options.tiny else 1000
    title = f"Interdiction on 5 x 5 at S = {count:,}, by the default, against enumeration"
    heading(title, "seed", *CHECKED_COLUMNS)
    for seed in _first(options, range(1, 21)):
        grid = interdiction(count, seed)
        row(seed, *timed_solve(grid, time_limit=60).checked_cells(enumerated(grid)))


def large_grids(options):
    count = 10 if options.tiny else 1000
    heading(f"Interdiction on 10 x 10 at S = {count:,}, by the default", "seed", *RUN_COLUMNS)
    for seed in _first(options, range(1, 11)):
        run = timed_solve(interdiction(count, seed, 10, 10), time_limit=_limit(options, 60))
        row(seed, *run.cells())


def hard_grids(options):
    count = 4 if options.tiny else 1000
    title = f"Harder interdiction at S = {count:,}, by global in 60 s"
    heading(title, "grid", "budget", "seed", *RUN_COLUMNS)
    for side, budget, seed in _first(options, [(10, 9, 1), (10, 9, 2), (20, 10, 1)]):
        grid = interdiction(count, seed, side, side, budget=budget)
        run = timed_solve(grid, "global", time_limit=_limit(options, 60))
        row(f"{side} x {side}", budget, seed, *run.cells())


def power(options):
    count = 100 if options.tiny else 100_000
    title = f"Power planning at S = {count:,}, by the default"
    heading(title, "seed", *RUN_COLUMNS, "accelerated (s)", "ratio")
    for seed in _first(options, (1, 2, 3)):
        problem = power_planning(count, seed)
        local, run = (quickest(partial(timed_solve, problem, m)) for m in ("accelerated", "auto"))
        row(seed, *run.cells(), f"{local.seconds:.2f}", f"{run.seconds / local.seconds:.1f}x")


def dense(options):
    build = outside_model(options, "dense_bilinear")["build"]
    heading("A dense bilinear cost with 5 entries at S = 1,000, by global", "seed", *RUN_COLUMNS)
    for seed in _first(options, range(10)):
        problem = build(n=5, S=10 if options.tiny else 1000, seed=seed)
        row(seed, *timed_solve(problem, "global", time_limit=_limit(options, 30)).cells())


def small_models(options):
    scripts = {name: outside_model(options, name) for name in chosen(MODELS, options)}
    heading("Models with known optima, by global", "model", *CHECKED_COLUMNS)
    for name, script in scripts.items():
        run = timed_solve(script["build"](), "global", time_limit=_limit(options, 120))
        row(name, *run.checked_cells(script["BEST"]))


def full_models(options):
    scripts = {name: outside_model(options, name) for name in chosen(MODELS, options)}
    heading("The models at full size", "model", "method", *RUN_COLUMNS)
    for name, script in scripts.items():
        problem = script["build"](full=not options.tiny)
        runs = {
            "global, 60 s": timed_solve(problem, "global", time_limit=_limit(options, 60)),
            "default": timed_solve(problem, time_limit=_limit(options, 300)),
            "starts=20": timed_solve(problem, "accelerated", starts=2 if options.tiny else 20),
        }
        for method, run in runs.items():
            row(name, method, *run.cells())


def random(options):
    random_cases.check(options, random_cases.global_cases.NONCONVEX, 500)


SECTIONS = public, small_grids, large_grids, hard_grids, power
SECTIONS += dense, small_models, full_models, random

if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS)
    parser.add_argument("--seed", type=int, default=0, help="the random problems' first seed")
    run_sections(parser, SECTIONS)
