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
_MOST_FITTED = 300
"""Variables that no bound places. Their fit is a dense least-squares problem."""
_REWEIGHTINGS = 12
_WIDE = np.longdouble


def centred(model: Model) -> Model:
    """The same problem in x - origin, if some entries are far from 0 and can be moved."""
    first, s = model.first, model.second
    if not isinstance(s, Second) or model.share is not None:
        return model
    if not ((is_narrow := _has_narrow_range(first, s)) or first.P.nnz):
        return model
    structure, n1 = Structure.of(first, s), len(first.c)
    if structure.refusal(ARRAY_FORM | CONES):
        return model
    # Only a plain mean lets a scenario's constant cost join the offset.
    is_free = np.arange(n1 + s.q.size) < first.size
    is_plain = not structure.has(Feature.RISK, Feature.WEIGHTS)
    is_free[n1:] = is_plain and is_narrow
    if structure.has(Feature.WEIGHTS) or not s.w0.columns().all():
        is_free[s.D.rows] = False  # The weight multiplies q, so q cannot take in a part of x'D y.
    integer = np.append(first.integer, np.zeros(s.q.size, bool) if s.integer is None else s.integer)
    guesses = (_agreed(first, s, is_free, model.offset, at_bound) for at_bound in (False, True))
    origin = max(guesses, key=np.count_nonzero)
    origin = np.where(integer, origin.round(), origin).astype(_WIDE)
    if origin.any() and is_plain:
        # A fixed y may carry a random cost of x, which at a far x would swamp the scenario's own.
        fixed = s.fixed_values()
        origin[n1:] = np.where(np.isnan(fixed), origin[n1:], fixed)
    return _moved(model, s, origin[:n1], origin[n1:]) if origin.any() else model


def _has_narrow_range(first: First, s: Second) -> bool:
    """Whether some bound or limit varies little beside its distance from 0."""
    ranges = [(first.x_lo, first.x_hi), (first.a_lo, first.a_hi), (s.y_lo.base, s.y_hi.base)]
    ranges += [(h.values.min(axis=1), h.values.max(axis=1)) for h in (s.h_lo, s.h_hi)]
    lo, hi = map(np.concatenate, zip(*ranges, strict=True))
    with np.errstate(invalid="ignore"):
        is_narrow = (hi > lo) & (_FAR * (hi - lo) < np.abs(lo))
    return bool(is_narrow.any())


def _agreed(first: First, s: Second, is_free: Mask, offset: float, at_bound: bool) -> Array:
    """Where most of a variable's limits put it, if they all but vanish once it is moved there.

    `at_bound` tries the smaller bound of a variable whose range holds 0, which may just be loose.
    """
    lo, hi = np.append(first.x_lo, s.y_lo.at(0)), np.append(first.x_hi, s.y_hi.at(0))
    matrix, limit, forces = _limits(first, s, lo, hi)
    (i, j, a), nearest, is_free = sp.find(matrix), np.clip(0, lo, hi), is_free & (lo < hi)
    if at_bound:
        smaller = np.where(np.abs(lo) < np.abs(hi), lo, hi)
        nearest = np.where((nearest == 0) & np.isfinite(smaller), smaller, nearest)
    # Misplaced, a y's cost would cancel within a scenario, unseen. So only its own bounds place it,
    # or an equation in which it is the only y.
    own, is_placed = s.W.rows, (nearest != 0) | (np.arange(len(lo)) < len(first.c))
    is_copy = (np.bincount(own, minlength=s.W.height) == 1) & s.h_lo.equals(s.h_hi)
    is_placed[len(first.c) + s.W.cols[is_copy[own]]] = True
    is_free = is_free & is_placed
    # A square that was multiplied out leaves a constant, and is evidence enough by itself.
    votes, squares = np.ones(len(limit)), np.arange(len(first.c))
    is_written = forces[squares] & (first.c**2 < 4 * abs(offset) * first.P.diagonal())
    votes[squares] += is_written
    while is_free.any():
        origin, is_fitted = nearest * is_free, is_free & (nearest == 0)
        if 0 < is_fitted.sum() <= _MOST_FITTED:
            wanted = (limit - matrix @ origin)[forces]
            origin[is_fitted] = _fitted(matrix[forces][:, is_fitted], wanted, limit[forces])
        terms, total = np.abs(a * origin[j]), abs(matrix) @ np.abs(origin)
        is_met = (_FAR * np.abs(matrix @ origin - limit) <= total)[i]
        is_large = (_FAR * terms > total[i]) & ((_FAR * np.abs(limit) > total)[i] | (not at_bound))
        agree = np.bincount(j, votes[i] * is_met * is_large, len(lo))
        differ = np.bincount(j, ~is_met & (terms > np.abs(limit[i]) / 2), len(lo))
        is_far = is_free & (agree > 1) & (agree > differ)
        if (is_far == is_free).all():
            return origin
        is_free = is_far
    return np.zeros(len(is_free))


def _limits(first: First, s: Second, lo: Array, hi: Array) -> tuple[sp.csr_array, Array, Mask]:
    """Each square's centre and each finite limit, as an equation in (x, y).

    Also which are equations, or keep the variables from 0. Any other may be a "big M".
    """
    eye, n1 = sp.eye_array(len(lo), format="csr"), len(first.c)
    ranges = [(eye, lo, hi), (first.A @ eye[:n1], first.a_lo, first.a_hi)]
    for k in {0, len(s) - 1}:
        ranges.append((sp.hstack([s.T.at(k), s.W.at(k)]), s.h_lo.at(k), s.h_hi.at(k)))
    blocks = [(first.P @ eye[:n1], -first.c, (first.c != 0) & (first.P.diagonal() > 0))]
    for rows, lower, upper in ranges:
        blocks += [(rows, lower, (lower > 0) | (lower == upper)), (rows, upper, upper < 0)]
    matrices, limits, forces = zip(*blocks, strict=True)
    limit = np.concatenate(limits)
    is_used = np.isfinite(limit)
    return sp.vstack(matrices, "csr")[is_used], limit[is_used], np.concatenate(forces)[is_used]


def _fitted(sparse: sp.csr_array, wanted: Array, limit: Array) -> Array:
    """Least absolute relative deviations, by reweighting, so that a loose limit has no pull."""
    limit = np.maximum(np.abs(limit), np.abs(wanted))
    is_used = (np.diff(sparse.indptr) > 0) & (limit > 0)
    matrix = sparse[is_used].toarray() / limit[is_used, None]
    wanted = wanted[is_used] / limit[is_used]
    norms, weights = np.linalg.norm(matrix, axis=0), np.ones(len(wanted))
    norms[norms == 0] = 1
    for _ in range(_REWEIGHTINGS):
        x = np.linalg.lstsq(matrix / norms * weights[:, None], wanted * weights)[0] / norms
        weights = 1 / np.sqrt(np.abs(matrix @ x - wanted) + 1e-12)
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
    cost = s.q.columns() + squares + of_y / np.where(w0 == 0, 1, w0)
    second = replace(
        s,
        q=_vector(cost * (s.fixed_values() != y)[:, None]),  # A y that stays at 0 costs nothing.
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
