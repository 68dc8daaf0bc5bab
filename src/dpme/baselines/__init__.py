"""General solvers on the extensive form, to compare against. See docs/baselines.md."""

from dpme.baselines.clarabel import Clarabel
from dpme.baselines.gurobi import Gurobi
from dpme.baselines.highs import Highs
from dpme.baselines.ipopt import Ipopt
from dpme.baselines.knitro import Knitro
from dpme.baselines.scip import Scip

__all__ = ["Clarabel", "Gurobi", "Highs", "Ipopt", "Knitro", "Scip"]
