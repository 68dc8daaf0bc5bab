"""The tolerances that decide a claim. A constant that only tunes one algorithm stays beside it."""

# Optimality. `certificate/precision.py` turns these into the gap that is allowed at a given point.
PROOF = 1e-4
"""The relative gap at which an optimum counts as proved, as in integer programming."""
CRITICAL = 1e-6
"""The relative KKT error at which a point counts as critical."""
SCENARIO_GAP = 1e-7
"""The relative gap at which a scenario's integer program is solved."""
RESOLUTION = 2e-9
"""What the engines can resolve, relative to the terms of the objective."""
COARSEST = 2e-5
"""Rounding may loosen the tolerance up to this share of the objective."""
NEAR_ZERO = 1e-3
"""Of its terms: the proved gap of a smaller objective is not taken relative to that objective."""

# Feasibility.
FEASIBLE = 1e-6
"""Of a first-stage row's terms, as general solvers have it by default."""
RECOURSE_FEASIBLE = 3e-8
"""A scaled violation, relative to its row's term in x, that still counts as none."""
ENGINE = 1e-9
"""What engines are asked for, on data that is scaled to be near 1. The kernel compiles its own."""
ENGINE_FEASIBLE = 2e-8
"""Of a scaled row's terms: what engines reach when asked for that, as they measure it otherwise."""
NEAR_INTEGER = 1e-6
"""A computed bound this near to an integer is rounded to it. No point is: integers are exact."""
INTEGER_SHARE = 1e-7
"""Of an integer's term in a row: all that counts towards the row's tolerance, whatever its M."""

# Rounding in the multipliers that prove a bound, or infeasibility.
MULTIPLIER = 1e-8
"""A larger scaled multiplier on a missing bound proves nothing. A smaller one is rounding."""
FLAT = 1e-9
"""A slope that gains less than this share of the objective's terms over a long step is rounding."""
CANCELLED = 1e-7
"""So is a slope that is this share of the slopes that it is the sum of."""
REACH = 10.0
"""Times a variable's size: how far such rounding is charged, and a critical point's gap holds."""
RAY = 1e-9
"""The least violation that a Farkas ray must prove, for a largest multiplier of 1."""
REFUTING = 1e3
"""A point that is feasible only to a tolerance may pass a bound by so many times its rounding."""
