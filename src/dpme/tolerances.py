"""The tolerances that decide a claim. A constant that only tunes one algorithm stays beside it.

`certificate/precision.py` turns these into the gap that is allowed at a given point.
"""

PROOF = 1e-4
"""The relative gap at which an optimum counts as proved, as in integer programming."""
CRITICAL = 1e-6
"""The relative KKT error at which a point counts as critical."""
FEASIBLE = 1e-6
"""Of a first-stage row's terms, as general solvers have it by default."""
ENGINE = 1e-9
"""What engines are asked for, on data that is scaled to be near 1."""
ENGINE_FEASIBLE = 2e-8
"""Of a scaled row's terms: what engines reach when asked for that, as they measure it otherwise."""
NEAR_INTEGER = 1e-6
"""A computed bound this near to an integer is rounded to it. No point is: integers are exact."""
INTEGER_SHARE = 1e-7
"""Of an integer's term in a row: all that counts towards the row's tolerance, whatever its M."""
