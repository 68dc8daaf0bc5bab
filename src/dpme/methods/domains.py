"""Before a solve, refuses a function of x that has no range, or is undefined somewhere in X.

An enclosure shows most functions to be defined on all of X. Where it does not, an error needs a
point of X as its witness, so that no valid model is refused. The sweeps report any that is missed.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dpme.errors import ModelError
from dpme.methods.tree.program import Program, Scaffold
from dpme.methods.tree.solvers import RelaxationFailure
from dpme.model.canonical import Model, Second
from dpme.model.fields import Array, Index
from dpme.model.functions.enclosure import Enclosure
from dpme.model.functions.graph import Function, NoEnclosure, Step, undefined
from dpme.model.functions.operations import Unary
from dpme.model.ranges import Box
from dpme.model.structure import NONLINEAR
from dpme.protocol.context import Context

_CHUNK_ENTRIES = 2**21
_MOST_SUSPECTS = 8
"""Of a step's entries, in each chunk of scenarios."""
_BISECTIONS = 40
_TRIAL_DRAW = 64


def require_defined(context: Context) -> None:
    if not context.structure.has(*NONLINEAR):
        return
    second, first = _scenarios(context.model), context.region.first
    scaffold = Scaffold(context, context.region.scale(context.x0), 1.0)
    program = Program(scaffold, first.x_lo, first.x_hi)
    for function in second.nonlinear_rows, second.nonlinear_costs:
        if function and (box := _ranges(context, program, function)):
            length = max(1, _CHUNK_ENTRIES // function.output.matrix.width // len(first.c))
            for start in range(0, 1 if function.has_shared_steps else len(second), length):
                part = function.take(slice(start, start + length))
                with suppress(NoEnclosure, RelaxationFailure):
                    _require_steps(context, program, part, box)


def _scenarios(model: Model) -> Second:
    if isinstance(model.second, Second):
        return model.second
    return model.draw(np.random.default_rng(0), _TRIAL_DRAW)


def _ranges(context: Context, program: Program, function: Function) -> Box | None:
    """None if X is empty, which the solve will report."""
    first, entries = context.region.first, function.entries
    is_open = np.isinf(first.x_hi - first.x_lo)[entries]
    lo, hi = program.ranges(entries[is_open], first.x_lo, first.x_hi)
    if (lo == np.inf).any():
        return None
    for j in entries[np.isinf(hi - lo)[entries]]:
        raise ModelError(
            f"{context.model.names.of('x', int(j))} is in the nonconvex term "
            f"{function.text_with(int(j))}, so it needs a finite range, but the first stage "
            f"gives it no {'upper' if np.isinf(hi[j]) else 'lower'} bound. Add one."
        )
    return lo, hi


def _require_steps(context: Context, program: Program, function: Function, box: Box) -> None:
    enclosed = function.enclosed_arguments(box[0][:, None], box[1][:, None], slice(None))
    for step, args in zip(function.steps, enclosed, strict=False):
        for entry, scenario in _suspects(step, args[0]):
            span, slopes = slice(scenario, scenario + 1), args[0].slopes[entry, :, scenario]
            width = np.maximum((box[1] - box[0])[function.entries], np.finfo(float).tiny)
            points = list(_witnesses(context, program, function.entries, slopes / width))

            def argument(x: Array, step: Step = step, k: int = entry, span: slice = span) -> float:
                """Raises `Undefined` where any step is."""
                return float(step.args[0](span, function.features(x, span)[0])[k, 0])

            points.sort(key=argument)
            is_continuous = not context.region.first.integer[function.entries].any()
            if points and is_continuous and argument(points[0]) < 0 < argument(points[-1]):
                below, above = points[0], points[-1]
                for _ in range(_BISECTIONS):  # X is convex, so it holds the pole between them.
                    middle = (below + above) / 2
                    below, above = (middle, above) if argument(middle) < 0 else (below, middle)
                if getattr(step.operation, "has_pole", False):
                    raise undefined(step.text(entry), above[: context.region.size])


def _suspects(step: Step, argument: Enclosure) -> list[tuple[int, int]]:
    """The entries and scenarios whose argument may leave the domain, the lowest first."""
    if not isinstance(operation := step.operation, Unary):
        return []
    lo, hi = argument.lo[:, 0], argument.hi[:, 0]
    with np.errstate(all="ignore"):
        is_suspect = ~np.isfinite(operation.value(lo) + operation.value(hi))
    is_suspect |= operation.has_pole & (lo <= 0) & (hi >= 0)
    places = np.argwhere(is_suspect)[np.argsort(lo[is_suspect], kind="stable")]
    return [(int(entry), int(scenario)) for entry, scenario in places[:_MOST_SUSPECTS]]


def _witnesses(context: Context, program: Program, entries: Index, slope: Array) -> Iterator[Array]:
    """Points of X at which an argument of about this slope is least and greatest."""
    region, ones = context.region, 1 / context.region.scale(context.x0)[entries]
    for direction in slope, -slope, ones, -ones:
        if (found := program.lowest(entries, direction)) is not None:
            x = np.where(region.first.integer, np.round(found.x), found.x)
            if context.oracle.is_in_region(x):
                yield x
