"""The problem of a planner who knows the scenario in advance: x becomes part of y."""

import numpy as np
import scipy.sparse as sp

from dpme.model.canonical import First, Model, Names, Second
from dpme.model.editing import stacked
from dpme.model.fields import Index, Matrix, Vector

_Block = tuple[Index, Index, Vector]


def is_convex(model: Model) -> bool:
    """In x and y together, with no integers or hinge. For a model of fixed scenarios."""
    second = model.scenarios
    has_integers = model.first.integer.any() or second.integer is not None
    return not (len(second.cost_entries()) or second.hinge or has_integers)


def with_foresight(model: Model) -> Model:
    """For a convex model of fixed scenarios. Each outcome is then a scenario's least total cost.

    The new y is the old x and then the old y, and the new x is one entry that is fixed at 0.
    The rows are the first stage's linear ones, the second stage's, and the first stage's cones.
    """
    first, s = model.first, model.scenarios
    assert is_convex(model)
    n1, m2, linear = len(first.c), s.W.height, first.linear_rows
    n, m = n1 + s.q.size, len(first.a_lo) + m2
    # The objective counts the first stage once, even if the probabilities sum to 0.999.
    weight = s.w0.columns() * s.prob.sum()
    is_threshold = np.arange(n1) >= n1 - first.has_threshold

    def of_y(own: np.ndarray, second: Vector) -> Vector:
        return stacked(Vector.shared(np.where(is_threshold, 0, own)), second)

    def of_rows(own: np.ndarray, second: Vector) -> Vector:
        return stacked(Vector.shared(own[:linear]), second, Vector.shared(own[linear:]))

    A, P = first.A.tocoo(), first.P.tocoo()
    second = Second(
        q=of_y(first.c, s.q.times(weight)),
        W=_matrix(
            (m, n),
            (A.row + m2 * (A.row >= linear), A.col, Vector.shared(A.data)),
            (linear + s.T.rows, s.T.cols, s.T.entries),
            (linear + s.W.rows, n1 + s.W.cols, s.W.entries),
        ),
        Q=_matrix(
            (n, n),
            (P.row, P.col, Vector.shared(P.data)),
            (n1 + s.Q.rows, n1 + s.Q.cols, s.Q.entries.times(weight)),
        ),
        h_lo=of_rows(first.a_lo, s.h_lo),
        h_hi=of_rows(first.a_hi, s.h_hi),
        y_lo=of_y(first.x_lo, s.y_lo),
        y_hi=of_y(first.x_hi, s.y_hi),
        T=Matrix.zeros(m, 1),
        D=Matrix.zeros(1, n),
        w0=Vector.shared(np.ones(1)),
        w=Vector.shared(np.zeros(1)),
        prob=s.prob / s.prob.sum(),
        cones=s.cones + first.cones,
    )
    zero, none = np.zeros(1), np.empty(0)
    nothing = First(
        zero, sp.csr_array((0, 1)), none, none, zero, zero, sp.csr_array((1, 1)), zero > 0
    )
    y = [model.names.of("x", k) for k in range(n1)]
    y += [model.names.of("y", k) for k in range(s.q.size)]
    return Model(nothing, second, model.offset, model.sign, names=Names(y=tuple(y)))


def _matrix(shape: tuple[int, int], *blocks: _Block) -> Matrix:
    rows, cols, entries = zip(*blocks, strict=True)
    places = (np.concatenate(index).astype(np.intp) for index in (rows, cols))
    return Matrix(*shape, *places, stacked(*entries))  # type: ignore[call-arg, arg-type]
