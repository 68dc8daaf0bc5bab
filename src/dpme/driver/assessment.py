"""What `assess` returns."""

from dataclasses import dataclass, field

from dpme.certificate.estimates import Interval
from dpme.frontends import summary
from dpme.model.fields import Array


@dataclass(frozen=True, eq=False)
class Assessment(summary.Summarised):
    """What modelling the uncertainty is worth, and what removing it would be. See `assess`.

    The four objectives are in the model's sense. The two values are never negative.
    """

    vss: float
    """The value of the stochastic solution, by which `stochastic` is better than `mean_plan`."""
    evpi: float
    """The expected value of perfect information, by which `wait_and_see` is better than
    `stochastic`."""
    stochastic: float
    """The optimum of the problem itself (RP in textbooks)."""
    mean_value: float
    """The optimum of the mean-value problem, whose one scenario is the mean of the data (EV)."""
    mean_plan: float
    """The true objective of `mean_x` (EEV). Infinite if that leaves a scenario with no recourse."""
    wait_and_see: float
    """The objective if the first stage could be chosen after the scenario is known (WS)."""
    x: Array = field(repr=False)
    """The solution of the problem itself."""
    mean_x: Array | None = field(repr=False)
    """A solution of the mean-value problem, or None if it has none."""
    vss_range: Interval = field(repr=False)
    """What the proved bounds say of `vss`, for this `mean_x`."""
    evpi_range: Interval = field(repr=False)
    """What the proved bounds say of `evpi`."""
    message: str = field(repr=False)
    """What is not proved, and anything else that bears on the figures. Often empty."""

    def _summary(self) -> dict[str, str]:
        figures = {
            "VSS": (self.vss, "gained by planning for the scenarios, not their mean"),
            "EVPI": (self.evpi, "gained further with a perfect forecast"),
            "wait and see": (self.wait_and_see, "the optimum with a perfect forecast"),
            "stochastic": (self.stochastic, "the problem's optimum"),
            "mean plan": (self.mean_plan, "what the plan for the mean scenario achieves"),
            "mean value": (self.mean_value, "what that plan promises"),
        }
        cells = summary.column([value for value, _ in figures.values()])
        rows = {name: f"{cells[k]}  {text}" for k, (name, (_, text)) in enumerate(figures.items())}
        return rows | {"note": self.message}
