"""Moves the origin to where the data puts it, as for a year, a date or (x - 1e6)^2.

Every tolerance is relative to the size of some terms. Far from the origin those are huge and
cancel, and the digits that matter are lost.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dpme.model.canonical import First, Model, Second
from dpme.model.fields import Array, Mask, Matrix, Vector
from dpme.model.structure import ARRAY_FORM, CONES, Feature, Structure

_FAR = 300.0
"""An origin is worth moving if it shrinks every limit near a variable by this factor."""
_MOST_ENTRIES = 300
"""Of x and y together. The fit is a dense least-squares problem."""
_WIDE = np.longdouble


def centred(model: Model) -> Model:
    """The same problem in x - origin, if some entries are far from 0 and can be moved."""
    first, s = model.first, model.second
    if not isinstance(s, Second) or model.share is not None or not _may_be_far(first, s):
        return model
    structure, n1 = Structure.of(first, s), len(first.c)
    if structure.refusal(ARRAY_FORM | CONES):
        return model
    # Only a plain mean lets a scenario's constant cost join the offset.
    is_free = np.arange(n1 + s.q.size) < first.size
    is_free[n1:] = not structure.has(Feature.RISK, Feature.WEIGHTS)
    if structure.has(Feature.WEIGHTS) or not s.w0.columns().all():
        is_free[s.D.rows] = False  # The weight multiplies q, so q cannot take in a part of x'D y.
    integer = np.append(first.integer, np.zeros(s.q.size, bool) if s.integer is None else s.integer)
    origin = _agreed(_equations(first, s), is_free, least=1 if first.P.nnz else 2)
    origin = np.where(integer, origin.round(), origin).astype(_WIDE)
    return _moved(model, s, origin[:n1], origin[n1:]) if origin.any() else model


def _may_be_far(first: First, s: Second) -> bool:
    """A quick look for a square, or for a range that is narrow beside its distance from 0."""
    ranges = [(first.x_lo, first.x_hi), (first.a_lo, first.a_hi), (s.y_lo.base, s.y_hi.base)]
    ranges += [(h.values.min(axis=1), h.values.max(axis=1)) for h in (s.h_lo, s.h_hi)]
    lo, hi = map(np.concatenate, zip(*ranges, strict=True))
    with np.errstate(invalid="ignore"):
        is_narrow = (hi > lo) & (_FAR * (hi - lo) < np.abs(lo))
    return first.size + s.q.size <= _MOST_ENTRIES and bool(first.P.nnz or is_narrow.any())


def _equations(first: First, s: Second) -> Array:
    """Each limit that is not 0, and each square's centre, as a row r for which r'(x, y) is 1."""
    n1, n2 = len(first.c), s.q.size
    rows, eye = sp.hstack([s.T.at(0), s.W.at(0)]), sp.eye_array(n1 + n2, format="csr")
    A, P = first.A @ eye[:n1], first.P @ eye[:n1]
    blocks = [(eye[:n1], first.x_lo), (eye[:n1], first.x_hi), (A, first.a_lo), (A, first.a_hi)]
    blocks += [(P, -first.c), (eye[n1:], s.y_lo.at(0)), (eye[n1:], s.y_hi.at(0))]
    blocks += [(rows, s.h_lo.at(0)), (rows, s.h_hi.at(0))]
    last = sp.hstack([s.T.at(len(s) - 1), s.W.at(len(s) - 1)])
    blocks += [(last, s.h_lo.at(len(s) - 1)), (last, s.h_hi.at(len(s) - 1))]
    matrix, limit = sp.vstack([m for m, _ in blocks], "csr"), np.concatenate([b for _, b in blocks])
    is_used = np.isfinite(limit) & (limit != 0) & (np.diff(matrix.indptr) > 0)
    return np.unique(matrix[is_used].toarray() / limit[is_used, None], axis=0)


def _agreed(equations: Array, is_free: Mask, least: int) -> Array:
    """Where most of a variable's equations, and at least so many, put it; else 0."""
    is_free = is_free & (equations != 0).any(axis=0)
    while is_free.any():
        own, origin = equations[:, is_free], np.zeros(len(is_free))
        norms = np.linalg.norm(own, axis=0)
        origin[is_free] = _most_agreeable(own / norms) / norms
        terms = np.abs(equations * origin)
        is_met = _FAR * np.abs(equations @ origin - 1) <= terms.sum(axis=1)
        agree, differ = (terms > 10 / _FAR)[is_met].sum(0), (terms > 0.1)[~is_met].sum(0)
        is_far = (agree >= least) & (agree > differ)
        if (is_far == is_free).all():
            return origin
        is_free = is_free & is_far
    return np.zeros(len(is_free))


def _most_agreeable(equations: Array) -> Array:
    """Least absolute deviations from 1, by reweighting, so that a loose bound has no pull."""
    weights = np.ones(len(equations))
    for _ in range(20):
        x = np.linalg.lstsq(equations * weights[:, None], weights, rcond=None)[0]
        weights = 1 / np.sqrt(np.abs(equations @ x - 1) + 1e-12)
    return np.asarray(x)


def _moved(model: Model, s: Second, x: np.ndarray, y: np.ndarray) -> Model:
    """In extended precision where the platform has it, since the terms cancel."""
    first, w0 = model.first, s.w0.columns()
    in_rows, curved = first.A.astype(_WIDE) @ x, first.P.astype(_WIDE) @ x
    transposed = Matrix(s.D.width, s.D.height, s.D.cols, s.D.rows, s.D.entries)
    of_x, of_y, squares = _times(s.D, y), _times(transposed, x), _times(s.Q, y)
    constants = y @ (w0 * (s.q.columns() + squares / 2) + of_y)
    offset = model.offset + (first.c + curved / 2) @ x + (constants * s.prob).sum()
    slope = first.c + curved + (of_x * s.prob).sum(axis=1)
    ends = first.a_lo - in_rows, first.a_hi - in_rows, first.x_lo - x, first.x_hi - x
    c, a_lo, a_hi, x_lo, x_hi = (each.astype(float) for each in (slope, *ends))
    shift = _times(s.T, x) + _times(s.W, y)
    second = replace(
        s,
        q=_vector(s.q.columns() + squares + of_y / np.where(w0 == 0, 1, w0)),
        h_lo=_vector(s.h_lo.columns() - shift),
        h_hi=_vector(s.h_hi.columns() - shift),
        y_lo=_vector(s.y_lo.columns() - y[:, None]),
        y_hi=_vector(s.y_hi.columns() - y[:, None]),
        w0=_vector(w0 + x @ s.w.columns()),
    )
    first = replace(first, c=c, a_lo=a_lo, a_hi=a_hi, x_lo=x_lo, x_hi=x_hi)
    origin = x[: first.size].astype(float)
    return replace(model, first=first, second=second, offset=float(offset), origin=origin)


def _times(matrix: Matrix, v: np.ndarray) -> np.ndarray:
    terms = matrix.entries.columns() * v[matrix.cols, None]
    product = np.zeros((matrix.height, terms.shape[1]), _WIDE)
    np.add.at(product, matrix.rows, terms)
    return product


def _vector(columns: np.ndarray) -> Vector:
    return Vector.from_columns(columns.astype(float))
