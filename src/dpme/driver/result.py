"""What `solve` returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from dpme.driver import plots
from dpme.errors import ModelError
from dpme.frontends import naming, summary
from dpme.model.fields import Array

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Status = Literal["converged", "stalled", "iteration_limit", "time_limit", "interrupted"]
_MOST_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Result(summary.Summarised):
    """The best first-stage decision that `solve` found, and what is known of it."""

    x: Array
    """The first-stage decision, as one vector."""
    objective: float
    """The true objective at x; infinite if x leaves a scenario with no recourse."""
    status: Status
    """`converged`, `stalled`, `iteration_limit`, `time_limit` or `interrupted`. `converged` says
    that x is a critical point, and `gap` how far from the optimum it can be."""
    message: str
    """Why the solve ended, in words, and what to do about it."""
    kkt_abs: float
    """The largest error in the optimality conditions at x."""
    kkt_rel: float
    """The relative error, which must meet `tol` for `converged`."""
    iterations: int
    """The method's iterations, over all starts."""
    seconds: float
    """Wall time, with the final evaluation but without loading or compiling a solver."""
    interval: tuple[float, float] | None
    """For a sampler, a 95% interval for the objective, from fresh samples."""
    _rows: list[dict[str, float]] = field(repr=False)
    bound: float = -math.inf
    """It is proved that no feasible x is better. Infinite if nothing is, as for a sampler."""
    gap: float = math.inf
    """`|objective - bound| / |objective|`. docs/methods.md has the rule for objectives near 0."""
    _names: tuple[str, ...] = field(default=(), repr=False)
    solver_seconds: float = math.nan
    """The method's own share of `seconds`, without the scoring of its answer."""
    claimed_bound: float = -math.inf
    """The bound that a library or your own solver reports. dpme has not proved it."""
    _tol: float | None = field(default=None, repr=False)
    _local_gap: float | None = field(default=None, repr=False)
    _trail: tuple[tuple[float, Array], ...] = field(default=(), repr=False)
    _dual: Callable[[Any], Any] | None = field(default=None, repr=False)

    def dual(self, constraint: Any) -> Any:
        """The multiplier, or shadow price, of a constraint of the first stage or in `across`.

        For a cvxpy constraint it has the sign and shape of cvxpy's `dual_value`. For a row of
        arrays, SMPS or Pyomo it is the derivative of the objective by the row's bound. Integers
        stay fixed, and in a nonconvex problem it is that of the critical point x. The first call
        takes about as long as a solve.

        Args:
            constraint: The cvxpy constraint itself, or a row's name or position.
        """
        if self._dual is None:
            raise ModelError("A copied or stored result has no duals. Ask the one from solve.")
        return self._dual(constraint)

    def __getstate__(self) -> dict[str, Any]:
        """A stored result leaves its problem behind."""
        return {**vars(self), "_dual": None}

    @cached_property
    def history(self) -> pd.DataFrame:
        """One row for each iteration. Its objectives are the method's own estimates."""
        import pandas as pd

        return pd.DataFrame(self._rows or {"iteration": [], "seconds": [], "objective": []})

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the objective and the bound over time. Needs matplotlib.

        Args:
            ax: The axes to draw on. By default those of a new figure.
        """
        return plots.progress(self.history, self.seconds, self.objective, self.bound, ax)

    def _summary(self) -> dict[str, str]:
        objective = summary.number(self.objective)
        if self.interval is not None:
            objective += " (95% interval: {} to {})".format(*map(summary.number, self.interval))
        bound = f"{summary.number(self.bound)} (gap {self.gap:.1e})"
        if not math.isfinite(self.bound):
            bound = "none is proved"
        if math.isfinite(self.claimed_bound):
            bound += f"; the solver claims {summary.number(self.claimed_bound)}"
        return {
            "status": f"{self.status}. {self.message}",
            "objective": objective,
            "bound": bound,
            "first stage": self._entries(),
            "work": f"{summary.counted(self.iterations, 'iteration')}, {self.seconds:.2f} s",
        }

    def _entries(self) -> str:
        """A long x often has few entries that are not 0, and those say most."""
        names, is_long = naming.every(self._names, "x", len(self.x)), len(self.x) > _MOST_SHOWN
        shown = [k for k, value in enumerate(self.x) if value or not is_long]
        entries = [f"{names[k]} = {summary.number(self.x[k], 6)}" for k in shown[:_MOST_SHOWN]]
        if rest := len(self.x) - len(entries):
            entries.append(f"and {rest:,} more" if len(shown) > len(entries) else "all others 0")
        return "\n".join(entries) if shown else "all 0"
