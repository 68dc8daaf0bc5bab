"""The engine for conic programs, which Clarabel solves one at a time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dpme import tolerances
from dpme.engines import balance
from dpme.engines.batch import Batch, Solution
from dpme.engines.conic_form import ConicForm, Iterates, Programs, forms_of
from dpme.model.cones import Cone
from dpme.model.fields import Array, Index, Mask
from dpme.model.matvec import sums

_OPTIMAL = ("Solved", "AlmostSolved")
_INFEASIBLE = ("PrimalInfeasible", "AlmostPrimalInfeasible")

_ACCEPTED = 100
"""The residuals of all rows together may move the objective by so many times the tolerance."""
_ALMOST = 30
"""Where Clarabel can get no further, a row may be missed by so many times the tolerance."""
_USUAL_COST = 0.1
"""Data near 1 gives an objective of about this size, or else one that counts as zero."""
_SHORT_STEP = 0.8
"""The share of the way to a cone's boundary that a careful step goes; Clarabel's own is 0.99."""
_MOST_SETBACKS = 4
"""A program is given up after so many rescalings that did not shrink its error."""
_MOST_RESCALINGS = 20
"""Enough to go from 1 down to `_UNDERFLOW`, with setbacks."""
_PROGRESS = 0.01
"""A rescaling gains up to nine digits. One that gains fewer than two is a setback."""
_VANISHED = 1e-20
"""An objective that can be zero, and that two rescalings leave below this, is zero."""
_WITHIN_ERROR = 4.0
"""An objective of zero comes out as about its error, and `_terms` counts it twice."""
_NOISE = 1e-4
"""A square below the tolerance leaves its variable at most about this far from zero."""
_UNDERFLOW = 1e-100
"""Any objective below this is zero, since its squares and ratios must stay within range."""


@dataclass
class _Answers:
    """The best so far for each program, in the batch's own units."""

    v: Array
    z: Array
    error: Array  # how far the residuals can move the objective; infinite if Clarabel gave up
    terms: Array  # the size of the objective's terms

    @classmethod
    def none(cls, form: ConicForm, count: int) -> Self:
        v, z = np.zeros((form.pattern.n, count)), np.zeros((form.height, count))
        return cls(v, z, np.full(count, np.inf), np.zeros(count))

    def improve(self, index: Index, new: Self) -> Mask:
        """Keep the better answers, and say which ones made progress.

        The error falls in itself towards a tiny objective, and beside the terms towards a huge one.
        """
        share, new_share = (self.error / self.terms)[index], new.error / new.terms
        ratio = np.fmin(new.error / self.error[index], new_share / share)
        for kept, candidate in zip(vars(self).values(), vars(new).values(), strict=True):
            kept[..., index[ratio < 1]] = candidate[..., ratio < 1]
        return np.asarray(ratio < _PROGRESS)

    def is_below(self, size: float) -> Mask:
        return self.terms + self.error < size


class ClarabelEngine:
    """An answer that is too rough is solved again, in scales in which it is of size 1.

    A `careful` engine takes shorter steps, and also tries again where Clarabel gave up. A
    `relative` one resolves powers and exponentials however small the objective is, and returns
    exactly zero for an objective that it finds to vanish.
    """

    name = "clarabel"

    def __init__(
        self,
        tolerance: float = tolerances.ENGINE,
        careful: bool = False,
        relative: bool = False,
        seconds: float = np.inf,
    ):
        self._tolerance, self._careful, self._relative = tolerance, careful, relative
        self._seconds = seconds

    def solve(self, batch: Batch) -> Solution:
        solution = Solution.empty(batch)
        for form, index in forms_of(batch):
            programs = form.programs(batch.take(index))
            with np.errstate(all="ignore"):  # A failed program's entries may be anything.
                best, solved = self._refine(form, programs, len(index))
                solution.put(index, Solution(best.v, form.duals(best.z), solved))
        return solution

    def _refine(self, form: ConicForm, programs: Programs, count: int) -> tuple[_Answers, Mask]:
        """Solve and rescale by turns, until each program is accepted or makes no more progress."""
        best, has_cones = _Answers.none(form, count), bool(form.pattern.cones)
        is_relative = self._relative and len(form.exp) + len(form.pow) > 0
        can_vanish = is_relative and _can_vanish(form, programs)
        index, setbacks = np.arange(count), np.zeros(count)
        scales = balance.from_data(form, programs)
        settings = self._settings(is_hasty=has_cones and count > 1 and not self._careful)
        for _ in range(_MOST_RESCALINGS):
            scaled = scales.apply(form, programs.take(index))
            found, status = _call(form, scaled, len(index), settings)
            error, usual = _errors(form, scaled, found), _USUAL_COST / scales.cost[0]
            # A small difference of large data, or a logarithm near 0, is as rough as that data.
            from_data = np.minimum(np.abs(found.z * scaled.b).sum(axis=0), usual)
            terms = _terms(form, scaled, found.v) + from_data
            is_finite, is_optimal = np.isfinite(error), np.isin(status, _OPTIMAL)
            error = np.where(is_optimal & is_finite, error * scales.cost[0], np.inf)
            new = _Answers(*scales.undo(form, found), error, terms * scales.cost[0])
            setbacks[index] += ~best.improve(index, new)

            solved = self._accepts(best, is_relative)
            is_zero = is_relative & ~solved & best.is_below(_VANISHED if can_vanish else _UNDERFLOW)
            again = ~(solved | is_zero)[index] & (setbacks[index] < _MOST_SETBACKS)
            again &= is_finite & (is_optimal | self._careful) & has_cones
            if not again.any():
                break
            change = balance.from_answer(form, scaled, found, terms + (0 if is_relative else usual))
            if (is_refuted := np.isin(status, _INFEASIBLE)).any():
                change = balance.from_certificate(form, scaled, found.z).where(is_refuted, change)
            index, scales = index[again], scales.then(change).take(np.flatnonzero(again))
            settings = self._settings(is_hasty=False)

        if can_vanish:
            is_zero |= ~solved & best.is_below(self._tolerance)
            is_zero |= solved & (_terms(form, programs, best.v) <= _WITHIN_ERROR * best.error)
        if is_zero.any():
            is_zero = _round_to_zero(form, programs, best.v, is_zero)
        return best, solved | is_zero

    def _accepts(self, best: _Answers, is_relative: bool) -> Mask:
        """Only the programs' sum matters, so one with no cost is measured against the others."""
        allowed, usual = _ACCEPTED * self._tolerance, _USUAL_COST
        if is_relative:
            is_resolved = best.error <= allowed * best.terms
            usual = min(usual, best.terms[is_resolved].sum() / len(is_resolved))
        return best.error <= allowed * (best.terms + usual)

    def _settings(self, is_hasty: bool) -> Any:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, self._seconds
        # Either would forbid updating the data.
        settings.presolve_enable = settings.chordal_decomposition_enable = False
        for name in "tol_gap_abs", "tol_gap_rel", "tol_feas":
            setattr(settings, name, self._tolerance)
            setattr(settings, f"reduced_{name}", _ALMOST * self._tolerance)
        # This takes 40% of the time, and few programs of a batch need it.
        settings.iterative_refinement_enable = not is_hasty
        if self._careful:
            settings.max_step_fraction = _SHORT_STEP
        return settings


def _call(
    form: ConicForm, programs: Programs, count: int, settings: Any
) -> tuple[Iterates, list[str]]:
    """Clarabel's last iterates, and its word on each."""
    import clarabel

    n, b = form.pattern.n, _rotated(programs.b, form.rotated)
    data = {"P": programs.p, "q": programs.q, "b": b}
    data["A"] = _rotated(programs.g, form.rotated_entries)
    P = _by_columns(programs.p[:, 0], form.p_rows, form.p_cols, (n, n))
    G = _by_columns(data["A"][:, 0], form.rows, form.cols, (form.height, n))
    cones = [clarabel.ZeroConeT(form.equalities), clarabel.NonnegativeConeT(form.inequalities)]
    cones += map(clarabel_cone, form.pattern.cones)
    solver = clarabel.DefaultSolver(P, programs.q[:, 0], G, b[:, 0], cones, settings)

    # Clarabel reads lists several times as fast as arrays.
    varying = {key: a.T.tolist() for key, a in data.items() if (a != a[:, :1]).any()}
    results = [solver.solve()]
    for program in range(1, count):
        if varying:
            solver.update(**{key: values[program] for key, values in varying.items()})
        results.append(solver.solve() if varying else results[0])
    v, s, z = (np.array([getattr(result, name) for result in results]).T for name in "xsz")
    found = Iterates(v, _rotated(s, form.rotated, 1), _rotated(z, form.rotated))
    return found, [str(result.status) for result in results]


def _errors(form: ConicForm, programs: Programs, found: Iterates) -> Array:
    """How far the residuals can move each objective.

    Clarabel measures residuals against the largest entry, which can hide a wrong answer.
    """
    v, s, z = found.v, found.s, found.z
    primal = programs.b - form.by_row(programs.g * v[form.cols]) - s
    dual = programs.q + form.curvature(programs.p, v) + form.by_column(programs.g * z[form.rows])
    return np.asarray(np.abs(z * primal).sum(0) + np.abs((z * s).sum(0)) + np.abs(v * dual).sum(0))


def _terms(form: ConicForm, programs: Programs, v: Array) -> Array:
    """The size of each objective's terms."""
    objective = ((programs.q + form.curvature(programs.p, v) / 2) * v).sum(axis=0)
    return np.asarray(np.abs(programs.q * v).sum(axis=0) + np.abs(objective))


def _round_to_zero(form: ConicForm, programs: Programs, v: Array, chosen: Mask) -> Mask:
    """Clear the variables that cost anything, in those chosen programs where they are all noise."""
    has_cost = (programs.q != 0) | (sums(form.p_rows, np.abs(programs.p), len(v)) > 0)
    cleared = chosen & ~(has_cost & (np.abs(v) > _NOISE)).any(axis=0)
    v[has_cost & cleared] = 0
    return np.asarray(cleared)


def _can_vanish(form: ConicForm, programs: Programs) -> bool:
    """False with a term such as exp(x) or 1/x, which a constant in its cone keeps from zero."""
    rows = np.append(form.exp + 1, form.pow + 2)
    is_constant = ~form.by_row(np.abs(programs.g))[rows].any(axis=1)
    return not (is_constant & programs.b[rows].all(axis=1)).any()


def _rotated(data: Array, first: Index, factor: float = 0.5) -> Array:
    """Replace pairs of rows x, y by (x + y) / 2 and (x - y) / 2; a factor of 1 undoes that.

    It turns sqrt(x y) >= |z| into a second-order cone, which Clarabel solves in fewer steps.
    """
    rotated = data.copy()
    rotated[first] = factor * (data[first] + data[first + 1])
    rotated[first + 1] = factor * (data[first] - data[first + 1])
    return rotated


def _by_columns(entries: Array, rows: Index, cols: Index, shape: tuple[int, int]) -> sp.csc_matrix:
    starts = np.searchsorted(cols, np.arange(shape[1] + 1))
    return sp.csc_matrix((entries, rows, starts), shape=shape)


def clarabel_cone(cone: Cone) -> Any:
    import clarabel

    match cone.kind:
        case "exp":
            return clarabel.ExponentialConeT()
        case "pow" if cone.power != 0.5:
            return clarabel.PowerConeT(cone.power)
        case "psd":
            return clarabel.PSDTriangleConeT(int(np.sqrt(2 * cone.size)))
    return clarabel.SecondOrderConeT(cone.size)
