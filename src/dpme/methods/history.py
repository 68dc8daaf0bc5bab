"""The row that a decomposition method adds to the history after each sweep."""

from dpme.master.cuts import Point
from dpme.model.fields import Array
from dpme.protocol.context import Context
from dpme.recourse.sweep import Recourse


def record(
    context: Context, recourse: Recourse, x: Array, point: Point, outer: int, step: float
) -> None:
    columns = {"outer": outer, "gamma": point.gamma, "step": step}
    context.record(x, point.objective, **columns, scenarios=recourse.facts.count)
