"""General solvers on the deterministic equivalent, to compare against. See docs/baselines.md."""

from dpme.baselines.gurobi import Gurobi
from dpme.baselines.ipopt import Ipopt
from dpme.baselines.knitro import Knitro

__all__ = ["Gurobi", "Ipopt", "Knitro"]
