"""Proofs with an interior optimum: python benchmarks/interior.py [SECTION ...].

dpme runs on two threads. SCIP has one, and is given the means of the products as variables. Run it
on an idle machine. It needs the `dev` extra, and prints Markdown.
"""

from common import (
    RUN_COLUMNS,
    chosen,
    heading,
    outside_model,
    parser_for,
    row,
    run_sections,
    timed_solve,
)
from interior_models import MODELS

UNPUBLISHED = {
    "10 prices, S = 1,000": ("price_newsvendor", {"full": True}, 60),
    "10 prices with CVaR, S = 500": ("price_cvar", {}, 60),
    "Investment in 5 plants, S = 8": ("process_investment", {}, 60),
    "Investment in 8 plants, S = 8": ("process_investment", {"S": 8, "F": 8, "C": 15}, 60),
    "Investment in 8 plants, S = 500": ("process_investment", {"full": True}, 120),
}
"""Each with its script, its size, and the seconds that `global` gets."""


def _compare(name, problem, seconds, options):
    seconds = 1 if options.tiny else min(seconds, options.time_limit)
    runs = {
        method: timed_solve(problem, method, threads=2, time_limit=seconds)
        for method in ("auto", "global")
    }
    if options.scip:
        limit = min(options.scip * runs["global"].seconds, options.scip_limit)
        runs["scip"] = timed_solve(problem, "scip", time_limit=limit)
    for method, run in runs.items():
        row(name, method, *run.cells())


def unpublished(options):
    heading("Prices and investments", "model", "method", *RUN_COLUMNS)
    for name in chosen(UNPUBLISHED, options):
        script, size, seconds = UNPUBLISHED[name]
        _compare(name, outside_model(options, script)["build"](**size), seconds, options)


def fields(options):
    count = 4 if options.tiny else 1000
    heading(f"Models from five fields, at S = {count:,}", "model", "method", *RUN_COLUMNS)
    for name in chosen(MODELS, options):
        _compare(name, MODELS[name](count), 60, options)


SECTIONS = unpublished, fields

if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS)
    parser.add_argument("--time-limit", type=float, default=120, help="the most for one solve")
    parser.add_argument("--scip", type=float, default=10, help="SCIP's time over ours; 0 skips it")
    parser.add_argument("--scip-limit", type=float, default=600, help="the most that SCIP gets")
    run_sections(parser, SECTIONS)
