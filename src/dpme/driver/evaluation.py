"""What `evaluate` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dpme.certificate.estimates import Interval
from dpme.driver import plots
from dpme.errors import ModelError
from dpme.frontends.lowered import Lowered
from dpme.model.fields import Array
from dpme.model.solved import Reading
from dpme.recourse.solutions import Solutions

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What happens in each of S scenarios after one first-stage decision. See `evaluate`."""

    objective: float
    """The whole objective at x, with the risk measure if the problem has one."""
    interval: Interval | None
    """A 95% interval for a sampler's objective. None with fixed scenarios, where it is exact."""
    violation: float
    """The most by which x breaks a bound, a linear row or integrality in the first stage."""
    first_stage: float
    """The first stage's own objective. Add `outcomes` to it for each scenario's total."""
    outcomes: Array = field(repr=False)
    """The second stage's optimal objective in each scenario, in the model's sense, as (S,)."""
    prob: Array = field(repr=False)
    """Each scenario's probability at x, as (S,)."""
    _lowered: Lowered = field(repr=False)
    _solutions: Solutions = field(repr=False)

    @cached_property
    def y(self) -> Array:
        """All second-stage decisions, one row a scenario, in the order of `to_frame`'s columns."""
        return self._solutions.read([self._lowered.decisions()[1]])[0]

    def value(self, variable: Any) -> Array:
        """A variable's optimal value in each scenario.

        Args:
            variable: A cvxpy Variable, or its name. With arrays or SMPS, the name of an entry of x
                or y, or a position in y.

        Returns:
            An array of shape `(S, *variable.shape)`.
        """
        return self._solutions.read([self._lowered.value(variable)])[0]

    def dual(self, constraint: Any) -> Any:
        """A second-stage constraint's multiplier in each scenario, not weighted by probability.

        For a cvxpy constraint it is the `dual_value` that cvxpy gives for that scenario alone.
        For a row of arrays or SMPS it is the derivative of the outcome by the row's bound.
        Any integers of the second stage are fixed at their optimal values.

        Args:
            constraint: A constraint of the second stage. With arrays or SMPS, a row's name or
                position.

        Returns:
            An array of shape `(S, *constraint.shape)`. For `cp.SOC` and the other cones with
            several arguments, a list of one array for each.
        """
        parts = self._solutions.read(self._lowered.dual(constraint))
        return parts if len(parts) > 1 else parts[0]

    def to_frame(self, duals: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """A table with one row a scenario, under the index of your data if it had one.

        Its columns are `prob`, `outcome`, and each entry of the second-stage variables, such as
        `sold` or `ship[0, 2]`. A name that is already taken gets a trailing underscore; variables
        choose first.

        Args:
            duals: Further columns, as a dict from a column's name to a constraint.
        """
        import pandas as pd

        if duals is not None and not isinstance(duals, Mapping):
            raise ModelError('duals must be a dict from names to constraints, as {"price": limit}.')
        own, reading = self._lowered.decisions()
        names, readings = list(own), [reading]
        for name, constraint in (duals or {}).items():
            parts = self._lowered.dual(constraint)
            for k, part in enumerate(parts):
                label = f"{name}.{k}" if len(parts) > 1 else str(name)
                names += [f"{label}{list(at)}" if at else label for at in np.ndindex(part.shape)]
            readings += parts
        *names, prob, outcome = _distinct([*names, "prob", "outcome"])
        index = self._lowered.index
        frame = pd.DataFrame(
            self._solutions.read([_joined(readings)])[0],
            index=pd.RangeIndex(len(self.prob), name="scenario") if index is None else index,
            columns=names,
            copy=False,
        )
        frame.insert(0, outcome, self.outcomes)
        frame.insert(0, prob, self.prob)
        return frame

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the distribution of `outcomes`, with its mean and any CVaR. Needs matplotlib.

        Args:
            ax: The axes to draw on. By default those of a new figure.
        """
        return plots.outcomes(self.outcomes, self.prob, self._lowered.model, ax)


def _joined(readings: Sequence[Reading]) -> Reading:
    size = sum(int(np.prod(reading.shape)) for reading in readings)
    return Reading((size,), lambda solved: np.vstack([each.read(solved) for each in readings]))


def _distinct(names: Sequence[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "_"
        taken[name] = None
    return list(taken)
