"""From a problem's structure to the root of the tree, and the relaxation that suits it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dpme.errors import InfeasibleError
from dpme.methods.tree.node import Node, NoProof, Relaxation
from dpme.methods.tree.program import Program, Scaffold
from dpme.methods.tree.relaxations.benders import Convex, Enumeration
from dpme.methods.tree.relaxations.envelopes import Reach
from dpme.methods.tree.relaxations.mccormick import Products
from dpme.methods.tree.relaxations.secants import Secants
from dpme.methods.tree.relaxations.simplices import Space
from dpme.methods.tree.relaxations.variable_bounds import VariableBounds
from dpme.methods.tree.relaxations.vertices import Vertices
from dpme.model.canonical import First, Second
from dpme.model.cones import cone_rows
from dpme.model.fields import Array, Index, Mask
from dpme.protocol.context import Context
from dpme.recourse import questions
from dpme.recourse.sweep import StoredRecourse
from dpme.support.memory import fits

_FEW_ENTRIES = 8
"""Up to so many entries in the cost, simplices close the gap faster than boxes do."""
_FEW_EXTREME_ENTRIES = 4
"""The same where the optimum has them at their bounds, at which McCormick's envelope is exact."""
_MOST_VERTICES = 40
"""With more, a single node's program is too large to be worth solving."""
_BYTES_TO_REWRITE = 64
"""For each entry of a subproblem, with the arrays that are made along the way."""
_INTEGRAL = 1e-6
_FIXED = 1e-10
_WIDE = 1e3
"""In long steps: a wider range is a "big M", which the second stage's rows may narrow."""


@dataclass(frozen=True)
class Root:
    frame: Scaffold
    root: Node
    secants: Secants
    relaxation: Relaxation
    whole: Mask
    """The integers, and the entries that are whole numbers at some optimum."""
    missing: str = ""
    """What a proof would need. The search is then only a heuristic for the integers."""


def make_root(context: Context, start: Array, unit: float) -> Root:
    """`start` is a good point of X, and `unit` the size of the objective there."""
    first, model, recourse = context.region.first, context.model, context.recourse
    lo, hi = rounded(first.x_lo, first.x_hi, first.integer)
    frame = Scaffold(context.region, np.maximum(context.region.scale(start), np.abs(start)), unit)
    assert isinstance(model.second, Second)
    curves = questions.curves_of(model.second)
    secants = Secants(curves, len(start))
    root = Node(lo, hi, np.tile([[-np.inf], [np.inf]], len(curves)))
    try:
        if curves:
            recourse = recourse.rewritten(questions.without_curves)
            root = replace(
                root, ranges=secants.usable(_curve_ranges(context, frame, root, secants))
            )
        return _relaxed(context, recourse, frame, root, secants, start)
    except NoProof as missing:
        entries, integers = _structure(context.recourse).entries, np.flatnonzero(first.integer)
        root, secants = Node(lo, hi, np.empty((2, 0))), Secants([], len(start))
        relaxation = Enumeration(context.oracle, context.recourse, root, entries, integers)
        is_finite = first.integer[entries].all() and np.isfinite(hi - lo)[entries].all()
        return Root(
            frame, root, secants, relaxation, first.integer, "" if is_finite else str(missing)
        )


def rounded(lo: Array, hi: Array, whole: Mask) -> tuple[Array, Array]:
    return np.where(whole, np.ceil(lo - _INTEGRAL), lo), np.where(
        whole, np.floor(hi + _INTEGRAL), hi
    )


def _relaxed(
    context: Context,
    recourse: StoredRecourse,
    frame: Scaffold,
    root: Node,
    secants: Secants,
    start: Array,
) -> Root:
    first, oracle, kind = context.region.first, context.oracle, _structure(recourse)
    if recourse.facts.structure.has_convex_recourse:
        switched = VariableBounds(
            (root.lo, root.hi), first.integer & (root.lo == 0) & (root.hi == 1)
        )
        if (
            switched.is_binary.any()
            and _has_room(recourse)
            and any(recourse.inspect(switched.count))
        ):
            recourse = recourse.rewritten(switched)
        return Root(frame, root, secants, Convex(oracle, recourse, root, start), first.integer)
    if not (kind.is_concave or kind.has_only_products):
        raise NoProof("a cost that is concave in x, and probabilities that are affine in x")
    root = _boxed(context, frame, root, kind.entries)
    entries = kind.entries[(root.hi - root.lo > _FIXED * frame.scale)[kind.entries]]

    is_concave = np.zeros(len(start), dtype=bool)
    is_concave[kind.entries] = kind.is_risk_concave and recourse.facts.risk is None
    is_concave[recourse.facts.structure.in_rows] = is_concave[first.P.tocoo().row] = False
    is_extreme = (is_concave | first.integer)[entries].all()
    is_few = len(entries) <= (_FEW_EXTREME_ENTRIES if is_extreme else _FEW_ENTRIES)
    needed = f"fewer than {_MOST_VERTICES} entries of x in the cost"
    if not _has_room(recourse):
        needed = "more memory"
    elif kind.has_only_products and not (is_few and kind.is_concave):
        reaches, open_ys = zip(*recourse.inspect(Reach((root.lo, root.hi))), strict=True)
        if (y := next((y for y in open_ys if y is not None), None)) is None:
            whole = first.integer | _whole_at_vertices(first, is_concave)
            lo, hi = rounded(root.lo, root.hi, whole)
            root = replace(root, lo=lo, hi=hi)
            products = Products(oracle, recourse, root, np.sum(reaches, axis=0), whole, start)
            return Root(frame, root, secants, products, whole)
        needed = f"finite bounds on {context.model.names.of('y', y)}"
    if len(entries) >= _MOST_VERTICES or not kind.is_concave:
        raise NoProof(needed)
    space = Space(context.region, entries, root, frame.scale)
    start = np.clip(start, root.lo, root.hi)
    vertices = Vertices(oracle, recourse, space, start, tilts=not kind.is_risk_concave)
    return Root(frame, root, secants, vertices, first.integer)


def _has_room(recourse: StoredRecourse) -> bool:
    """Whether a rewritten second stage fits, in which any entry may vary by scenario."""
    facts = recourse.facts
    return fits(_BYTES_TO_REWRITE * facts.entries * facts.count / facts.ranks)


def _structure(recourse: StoredRecourse) -> questions.Structure:
    parts = recourse.inspect(questions.structure)
    return questions.Structure(
        np.unique(np.concatenate([part.entries for part in parts])),
        all(part.has_only_products for part in parts),
        all(part.is_concave for part in parts),
        all(part.is_risk_concave for part in parts),
    )


def _boxed(context: Context, frame: Scaffold, root: Node, entries: Index) -> Node:
    """Narrow the bounds of some entries to what the constraints allow."""
    lo, hi, one = root.lo.copy(), root.hi.copy(), np.ones(1)
    for program in _programs(context, frame, root):
        for j in entries[:, None]:
            lo[j] = np.maximum(lo[j], program.least(j, one))
            hi[j] = np.minimum(hi[j], -program.least(j, -one))
        if (lo == np.inf).any():
            raise InfeasibleError("No first-stage decision is feasible. Check the rows and bounds.")
        if (hi - lo < _WIDE * frame.scale)[entries].all():
            break
    for j in entries[~np.isfinite(hi - lo)[entries]]:
        side = "an upper" if np.isinf(hi[j]) else "a lower"
        raise NoProof(f"{side} bound on {context.model.names.of('x', int(j))}")
    lo, hi = rounded(lo, np.maximum(lo, hi), context.region.first.integer)
    return replace(root, lo=lo, hi=hi)


def _curve_ranges(context: Context, frame: Scaffold, root: Node, secants: Secants) -> Array:
    ranges = secants.within(root)
    for program in _programs(context, frame, root):
        ranges = secants.narrowed(program, ranges)
        if (ranges[1] - ranges[0] < _WIDE * np.abs(secants.directions) @ frame.scale).all():
            break
    return ranges


def _programs(context: Context, frame: Scaffold, root: Node) -> Iterator[Program]:
    """X, and then X with the linear rows of one scenario, which often bound a price."""
    yield (program := Program(frame, root.lo, root.hi))
    s = context.recourse.inspect(questions.first_scenario)[0]
    linear = s.W.height - cone_rows(s.cones)
    y = program.add_columns(s.y_lo.at(0), s.y_hi.at(0), context.recourse.facts.units.y)
    rows = sp.hstack([s.T.at(0), s.W.at(0)], format="csr")[:linear].toarray()
    cols = np.append(np.arange(len(root.lo)), y)
    program.add_rows(cols, rows, s.h_lo.at(0)[:linear], s.h_hi.at(0)[:linear])
    yield program


def _whole_at_vertices(first: First, is_concave: Mask) -> Mask:
    """Entries in which the objective is concave have an optimum at a vertex of their polytope.

    Its vertices are whole if its bounds are, and its rows are disjoint counts with whole limits.
    """
    A = first.A.toarray()
    touched = A[:, is_concave].any(axis=1)
    size = np.abs(A[touched]).max(axis=1, keepdims=True, initial=0)
    rows = A[touched] / size
    limits = np.column_stack([first.a_lo, first.a_hi])[touched] / size
    numbers = np.concatenate([limits.ravel(), first.x_lo[is_concave], first.x_hi[is_concave]])
    is_whole = (
        not first.cones
        and np.isin(rows, (-1, 0, 1)).all()
        and not rows[:, ~(is_concave | first.integer)].any()
        and ((rows[:, is_concave] != 0).sum(axis=0) <= 1).all()
        and (numbers == np.round(numbers)).all()
    )
    return is_concave & is_whole
