"""The cvxpy form, which is compiled once and lowered to the array form.

`lowering.py` has the steps in order. cvxpy supplies the curvature rules and the epigraphs of its
atoms. The algebra is our own (`forms.py`), because cvxpy's cannot multiply x by y, or one
Parameter by another, and evaluates one scenario at a time.
"""

from dpme.frontends.cvxpy.problem import TwoStageProblem
from dpme.frontends.cvxpy.statistics import chance, cvar, mean

__all__ = ["TwoStageProblem", "chance", "cvar", "mean"]
