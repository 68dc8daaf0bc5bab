"""General solvers on the deterministic equivalent, to compare against. See docs/baselines.md."""

from dpme.baselines.ipopt import Ipopt

__all__ = ["Ipopt"]
