"""The deterministic equivalent: all scenarios in one sparse program over v = (x, y_1, ..., y_S).

    minimise    offset + g'v + v'Hv/2 + sum_s (prob_s w_s'x) y_s'Q_s y_s/2
    subject to  row_lo <= A v <= row_hi,   lo <= v <= hi

The rows are those of the first stage, then those of each scenario in turn. Some may be conic.
"""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dpme.engines.batch import Triplets, joined, triplets
from dpme.errors import SolverUnavailableError
from dpme.model.canonical import First, Model, Second
from dpme.model.cones import Cone, cone_rows
from dpme.model.fields import Array, Index, Mask, Matrix, Vector
from dpme.model.links import Links
from dpme.model.risk_rows import can_drop_risk, without_risk
from dpme.model.structure import ARRAY_FORM, INTEGERS, Feature, Structure
from dpme.support.memory import require_memory

SMOOTH = ARRAY_FORM - INTEGERS
"""What a local solver takes."""
_BUILD_BYTES_PER_ENTRY = 60


@dataclass(frozen=True, eq=False)
class Cubic:
    """The term sum_s u_s r_s, with u = weights @ v and r_s = y_s'Q_s y_s/2."""

    weights: sp.csr_array  # (S, n): prob_s w_s, in the columns of x
    Q: sp.csr_array  # (n, n): symmetric, with one block per scenario
    owner: Index  # (n,): the scenario of each y; the entries for x meet only zeros


@dataclass(frozen=True, eq=False)
class Equivalent:
    """The program in this module's docstring. `cubic` is None where it is quadratic."""

    n1: int
    offset: float
    g: Array
    H: sp.csc_array  # the upper triangle
    cubic: Cubic | None
    A: sp.csc_array
    row_lo: Array
    row_hi: Array
    lo: Array
    hi: Array
    integer: Mask
    cones: tuple[Cone, ...]
    is_conic: Mask  # of the rows

    def start(self, x0: Array) -> Array:
        return np.concatenate([x0, np.zeros(len(self.g) - len(x0))])

    def conic_rows(self) -> tuple[sp.csr_array, Array]:
        """G and h, with G v - h in the cones.

        A power cone of exponent 1/2 is rotated into a second-order cone, which solvers prefer.
        """
        sizes = np.array([cone.size for cone in self.cones], dtype=np.intp)
        at = (np.cumsum(sizes) - sizes)[[cone.power == 0.5 for cone in self.cones]]
        diagonal = np.ones(sizes.sum())
        diagonal[at], diagonal[at + 1] = 0.5, -0.5
        places = np.append(at, at + 1), np.append(at + 1, at)
        across = sp.csr_array((np.full(2 * len(at), 0.5), places), (len(diagonal),) * 2)
        rotation = sp.diags_array(diagonal) + across
        return rotation @ self.A.tocsr()[self.is_conic], rotation @ self.row_lo[self.is_conic]

    def quadratic_form(self) -> sp.coo_array:
        """The upper triangle F with v'Fv = v'Hv/2."""
        H = self.H.tocoo()
        return sp.coo_array((np.where(H.row == H.col, H.data / 2, H.data), H.coords), H.shape)


def build(
    problem: Model, solver: str, accepted: Set[Feature], bytes_per_entry: float = 0.0
) -> Equivalent:
    """Assemble it for a solver that needs so much memory per variable, row and nonzero."""
    first, second = stages(problem, solver, accepted)
    count, n1, n2 = len(second), len(first.c), second.q.size
    require_memory(
        (_BUILD_BYTES_PER_ENTRY + bytes_per_entry) * _entry_count(first, second),
        f"{solver}, on the deterministic equivalent of {count:,} scenarios,",
    )
    n, m1, m2 = n1 + count * n2, len(first.a_lo), second.W.height
    x_at = np.zeros(count, dtype=np.intp)
    y_at = n1 + n2 * np.arange(count)
    rows_at = m1 + m2 * np.arange(count)
    weight = second.prob * second.w0.columns()[0]
    integer = np.zeros(n2, dtype=bool) if second.integer is None else second.integer

    rows = [triplets(first.A), _tiled(second.T, rows_at, x_at), _tiled(second.W, rows_at, y_at)]
    links, top = second.links or Links.none(n1, n2), m1 + count * m2
    B, link_lo, link_hi = links.averaged(second.prob, n1)
    (i, j, b), shares = triplets(B), second.prob / second.prob.sum()
    rows += [(top + i, j, b), _tiled(links.L, top + x_at, y_at, shares)]
    curvature = [
        triplets(first.P),
        _tiled(second.D, x_at, y_at, second.prob),
        _tiled(_outer(second.w, second.q), x_at, y_at, second.prob),
        _tiled(second.Q, y_at, y_at, weight),
    ]
    return Equivalent(
        n1=n1,
        offset=problem.offset,
        g=np.concatenate([first.c, _stacked(second.q.columns() * weight, count)]),
        H=sp.triu(_assemble(curvature, (n, n)), format="csc"),
        cubic=_cubic(second, y_at, n),
        A=_assemble(rows, (top + len(link_lo), n)),
        row_lo=np.concatenate([first.a_lo, _stacked(second.h_lo.columns(), count), link_lo]),
        row_hi=np.concatenate([first.a_hi, _stacked(second.h_hi.columns(), count), link_hi]),
        lo=np.concatenate([first.x_lo, _stacked(second.y_lo.columns(), count)]),
        hi=np.concatenate([first.x_hi, _stacked(second.y_hi.columns(), count)]),
        integer=np.append(first.integer, np.tile(integer, count)),
        cones=first.cones + second.cones * count,
        is_conic=np.concatenate(
            [
                _conic(m1, first.cones),
                np.tile(_conic(m2, second.cones), count),
                _conic(len(link_lo), ()),
            ]
        ),
    )


def shape(problem: Model, solver: str) -> tuple[int, int]:
    """The shape of A, found without building it."""
    first, second = problem.first, finite_scenarios(problem, solver)
    count = len(second)
    return len(first.a_lo) + count * second.W.height, len(first.c) + count * second.q.size


def size(problem: Model) -> tuple[int, int]:
    """Rows and columns as the paper's Table 1 counts them: each finite bound is a row too."""
    what = "The deterministic equivalent"
    first, second = problem.first, finite_scenarios(problem, what)
    rows, columns = shape(problem, what)
    count = len(second)
    rows += np.isfinite([first.x_lo, first.x_hi]).sum()
    for bound in second.y_lo, second.y_hi:
        rows += count * np.isfinite(np.delete(bound.base, bound.varying)).sum()
        rows += np.isfinite(bound.values).sum()
    return int(rows), columns


def _entry_count(first: First, second: Second) -> int:
    """At most so many variables, rows and nonzeros, found without building anything."""
    n2 = second.q.size
    each = n2 + second.W.height + second.W.nnz + second.T.nnz + second.D.nnz + second.Q.nnz
    each += len(second.w.support()) * n2
    return int(len(second) * each + len(first.c) + len(first.a_lo) + first.A.nnz + first.P.nnz)


def stages(problem: Model, solver: str, accepted: Set[Feature]) -> tuple[First, Second]:
    """The stages, with any risk measure written as rows, unless the solver cannot take them."""
    first, second = problem.first, finite_scenarios(problem, solver)
    accepted = accepted | {Feature.LINKS}  # `build` makes them ordinary rows.
    reason = Structure.of(first, second).refusal(accepted | {Feature.RISK})
    if not reason and can_drop_risk(second):
        first, second = without_risk(first, second)
    if reason := reason or Structure.of(first, second).refusal(accepted - {Feature.RISK}):
        raise SolverUnavailableError(
            f'{solver} cannot take this problem, which has {reason}. Use method="auto".'
        )
    return first, second


def finite_scenarios(problem: Model, solver: str) -> Second:
    second = problem.second
    if not isinstance(second, Second):
        raise SolverUnavailableError(
            f"{solver} needs a finite set of scenarios, and this problem has a sampler. "
            'Draw them with problem.sample(1000), or use method="sampled".'
        )
    return second


def _conic(rows: int, cones: tuple[Cone, ...]) -> Mask:
    return np.arange(rows) >= rows - cone_rows(cones)


def _stacked(columns: Array, count: int) -> Array:
    """One scenario's entries after another's."""
    return np.broadcast_to(columns, (len(columns), count)).T.ravel()


def _tiled(field: Matrix, top: Index, left: Index, scale: Array | float = 1.0) -> Triplets:
    """Each scenario's matrix, times its scale, with its corner at (top[s], left[s])."""
    values = _stacked(field.entries.columns() * scale, len(top))
    return (top[:, None] + field.rows).ravel(), (left[:, None] + field.cols).ravel(), values


def _assemble(parts: list[Triplets], shape: tuple[int, int]) -> sp.csc_array:
    rows, cols, values = joined(*parts)
    matrix = sp.csc_array((values, (rows, cols)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _outer(left: Vector, right: Vector) -> Matrix:
    """Each scenario's outer product."""
    used = left.support()
    products = left.columns()[used, None] * right.columns()
    values = products.reshape(-1, products.shape[-1])
    entries = Vector(values[:, 0], np.arange(len(values)), values)
    rows, cols = np.repeat(used, right.size), np.tile(np.arange(right.size), len(used))
    return Matrix(left.size, right.size, rows, cols, entries)


def _cubic(second: Second, y_at: Index, n: int) -> Cubic | None:
    if not second.Q.nnz or not len(second.w.support()):
        return None
    scenarios = np.arange(len(second))
    as_row = _outer(Vector.shared(np.ones(1)), second.w)
    weights = _tiled(as_row, scenarios, np.zeros_like(scenarios), second.prob)
    return Cubic(
        weights=_assemble([weights], (len(second), n)).tocsr(),
        Q=_assemble([_tiled(second.Q, y_at, y_at)], (n, n)).tocsr(),
        owner=np.concatenate([np.zeros(y_at[0], np.intp), np.repeat(scenarios, second.q.size)]),
    )
