"""Splits a risk-neutral problem into the parts that share no variable."""

from dataclasses import dataclass, replace

import numpy as np

from dpme.model.canonical import First, Model, Names, Second
from dpme.model.connected import components
from dpme.model.editing import some_entries, submatrix, subvector
from dpme.model.fields import Index, Mask, Vector
from dpme.model.functions.graph import Function
from dpme.model.structure import NONLINEAR, QUADRATIC, Feature

SPLITS = QUADRATIC | NONLINEAR | {Feature.FIRST_INTEGERS, Feature.PRODUCTS, Feature.CONCAVE_COSTS}
"""Any other feature joins all the variables, or has rows that are not taken apart here."""
_KINDS = ("x", "y", "first_rows", "second_rows")


@dataclass(frozen=True)
class Block:
    x: Mask
    y: Mask
    first_rows: Mask
    second_rows: Mask
    pays_constants: bool
    """A y that is fixed, and in no row, is in every block. One of them pays its constant cost."""


def blocks(first: First, s: Second) -> list[Block]:
    """One for each nonconvex part. The convex parts join the first."""
    sizes = len(first.c), s.q.size, len(first.a_lo), s.W.height
    x, y, first_rows, second_rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    is_shared = _is_shared(s)
    A, P, moves = first.A.tocoo(), first.P.tocoo(), ~is_shared[s.D.cols]
    edges = [
        (first_rows[A.row], x[A.col]),
        (x[P.row], x[P.col]),
        (second_rows[s.T.rows], x[s.T.cols]),
        (second_rows[s.W.rows], y[s.W.cols]),
        (x[s.D.rows[moves]], y[s.D.cols[moves]]),
        (y[s.Q.rows], y[s.Q.cols]),
    ]
    count = sum(sizes)
    for function, owners in (s.nonlinear_rows, second_rows), (s.cost_function, y):
        if function:
            output, (result, source) = function.output.matrix, function.links()
            node = count + np.arange(output.width)
            node[1 : 1 + function.size], count = x[: function.size], count + output.width
            is_tied = (output.cols > 0) & ~np.isin(owners[output.rows], y[is_shared])
            edges += [(node[result], node[source])]
            edges += [(owners[output.rows[is_tied]], node[output.cols[is_tied]])]
    one, other = np.hstack(edges)
    label = components(one, other, count)
    nonconvex = np.unique(label[s.cost_entries()])
    label = np.where(np.isin(label, nonconvex), label, nonconvex[0])
    return [
        Block(own[x], own[y] | is_shared, own[first_rows], own[second_rows], k == nonconvex[0])
        for k in nonconvex
        for own in [label == k]
    ]


def part(model: Model, block: Block) -> Model:
    """A block as a problem of its own. The blocks' objectives add up to the model's."""
    first, s, x, y, rows = model.first, model.scenarios, block.x, block.y, block.second_rows
    own_first = replace(
        first,
        **{name: getattr(first, name)[x] for name in ("c", "x_lo", "x_hi", "integer")},
        A=first.A[block.first_rows][:, x],
        a_lo=first.a_lo[block.first_rows],
        a_hi=first.a_hi[block.first_rows],
        P=first.P[x][:, x],
        auxiliary=int(x[first.size :].sum()),
    )
    is_paid = y & (~_is_shared(s) | block.pays_constants)
    q = subvector(Vector.from_columns(s.q.columns() * is_paid[:, None]), y)
    own_second = replace(
        s,
        y_lo=subvector(s.y_lo, y),
        y_hi=subvector(s.y_hi, y),
        h_lo=subvector(s.h_lo, rows),
        h_hi=subvector(s.h_hi, rows),
        q=q,
        w=subvector(s.w, x),
        W=submatrix(s.W, rows, y),
        T=submatrix(s.T, rows, x),
        D=submatrix(s.D, x, y),
        Q=submatrix(s.Q, y, y),
        concave=_restricted(s.concave, x, y, is_paid),
        nonlinear_costs=_restricted(s.nonlinear_costs, x, y, is_paid),
        nonlinear_rows=_restricted(s.nonlinear_rows, x, rows, rows),
    )
    names = (_names(model.names, kind, np.flatnonzero(getattr(block, kind))) for kind in _KINDS)
    return Model(own_first, own_second, names=Names(*names))


def _is_shared(s: Second) -> Mask:
    used = np.concatenate([s.W.cols, s.Q.cols])
    return np.isfinite(s.fixed_values()) & ~np.isin(np.arange(s.q.size), used)


def _restricted(function: Function | None, x: Mask, outputs: Mask, owned: Mask) -> Function | None:
    """Some entries of a function, with only the terms in some x, and the constants of `owned`."""
    if function is None:
        return None
    output, (result, source) = function.output.matrix, function.links()
    is_own, is_foreign = np.zeros((2, output.width), dtype=bool)
    is_own[1 : 1 + len(x)], is_foreign[1 : 1 + len(x)] = x, ~x
    for _ in function.steps:
        is_foreign[result[is_foreign[source]]] = is_own[result[is_own[source]]] = True
    is_kept = is_own[output.cols] | (~is_foreign[output.cols] & owned[output.rows])
    output = submatrix(some_entries(output, is_kept), outputs, np.ones_like(is_own))
    return function.with_output(output).of_features(~is_foreign) if output.nnz else None


def _names(names: Names, kind: str, places: Index) -> tuple[str, ...]:
    given = getattr(names, kind)
    label = "{}" if kind.endswith("rows") else kind + "[{}]"
    return tuple(given[k] if k < len(given) else label.format(k) for k in places)
