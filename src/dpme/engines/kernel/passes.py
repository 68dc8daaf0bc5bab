"""The compiled passes over a run of scenarios: which steps of `coupled.py` each one takes."""

import functools
from typing import Any, NamedTuple

import numba

from dpme.engines.kernel import cones, coupled
from dpme.engines.kernel.border import Border
from dpme.engines.kernel.compiling import compile_entry_point, source_version
from dpme.engines.kernel.coupled import Coupling
from dpme.engines.kernel.engine import PLAN_TYPE
from dpme.engines.kernel.interior import start_point
from dpme.engines.kernel.lanes import WIDTH, call, full, lanes_at, larger, pointer, skip, smaller
from dpme.engines.kernel.panel import TILE, add_product
from dpme.engines.kernel.symbolic import FactorPlan
from dpme.engines.kernel.workspace import Work, load_programs, read_lanes, step, unchecked

START, LINEARISE, CORRECT, COMPLETE = range(4)


class Scalars(NamedTuple):
    """Where each of a scenario's own numbers lies, in the field `scalars`."""

    weight: int = 0
    reach: int = 1  # the usual size of its variables
    primal_length: int = 2
    dual_length: int = 3
    gap: int = 4
    objective: int = 5
    inexactness: int = 6
    primal: int = 7
    dual: int = 8


AT = Scalars()
FIELDS = (*Work._fields, *Coupling._fields, "scalars", "panel")
_COUPLING, _SCALARS, _PANEL = map(FIELDS.index, ("T", "scalars", "panel"))
DELTA = 1e-9
"""Like rho, it regularises only the Newton matrix, and so does not move the solution."""


class Conic(NamedTuple):
    """How the cones' state meets the Newton system."""

    steps: int  # the address of `cones.compiled`, or 0 without cones
    table: Any
    row_at: Any  # the unknown of each conic row
    scaling_at: Any  # the entry of K for each one of H


@step
def _bare(b: Border) -> Border:
    return Border(
        b.first,
        b.first_row_entry,
        b.places,
        b.dense_count,
        b.panel_blocks,
        pointer(b.t_first),
        pointer(b.t_col),
        None,
        pointer(b.b_first),
        pointer(b.b_of_t),
        pointer(b.b_first_update),
        pointer(b.b_factor),
        pointer(b.b_earlier),
        pointer(b.s_first),
        pointer(b.s_left),
        pointer(b.s_right),
        None,
        None,
        pointer(b.dense_rows),
        None,
        pointer(b.b_in_panel),
    )


@step
def _field(memory: Any, places: Any, k: int, block: int) -> Any:
    return skip(memory, places[2 * k] + block * places[2 * k + 1])


@step
def _fields(memory: Any, places: Any, k: int, block: int) -> Any:
    """Four, from field k on."""
    first, second = _field(memory, places, k, block), _field(memory, places, k + 1, block)
    return first, second, _field(memory, places, k + 2, block), _field(memory, places, k + 3, block)


@step
def _carve(memory: Any, places: Any, block: int) -> tuple[Work, Coupling]:
    work = _fields(memory, places, 0, block) + _fields(memory, places, 4, block)
    rest = _fields(memory, places, 8, block) + _fields(memory, places, 12, block)
    own = _fields(memory, places, _COUPLING, block) + _fields(memory, places, _COUPLING + 4, block)
    return Work(*(work + rest)), Coupling(*own)


@step
def _run_cones(conic: Conic, c: Coupling, task: int, length: Any) -> cones.State:
    c.cones[cones.LENGTH] = length
    call(conic.steps, task, pointer(conic.table), c.cones)
    return cones.state_in(c.cones, len(conic.row_at))


@step
def _scale_cones(conic: Conic, w: Work, c: Coupling, length: Any) -> None:
    state = _run_cones(conic, c, cones.SCALE, length)
    for k, i in enumerate(conic.row_at):
        c.of_cones[i] = state.s[k]
    for k, p in enumerate(conic.scaling_at):
        w.K0[p] = -1.0 * state.H[k]


@step
def _step_cones(conic: Conic, w: Work, c: Coupling, longest: Any) -> Any:
    """Return the length that stays inside them."""
    dz = cones.state_in(c.cones, len(conic.row_at)).dz
    for k, i in enumerate(conic.row_at):
        dz[k] = -1.0 * w.du[i]
    _run_cones(conic, c, cones.DIRECTION, smaller(cones.LONGEST, longest))
    return c.cones[cones.LENGTH]


@step
def _correct_cones(conic: Conic, c: Coupling, target: float, share: Any) -> None:
    c.cones[cones.TARGET] = full(target)
    state = _run_cones(conic, c, cones.CORRECT, share)
    for k, i in enumerate(conic.row_at):
        c.of_cones[i] = state.correction[k]


@step
def _linearise(
    plan: FactorPlan, border: Border, w: Work, c: Coupling, x: Any, rho: float, own: Any
) -> None:
    reach = own[AT.reach]
    gap, objective, inexactness, primal, dual, usual = coupled.factor_variables(
        plan, border, w, c, x, rho / reach
    )
    of_rows, worst_row = coupled.factor_rows(plan, border, w, c, x, DELTA * reach, usual)
    own[AT.gap], own[AT.objective] = gap + c.cones[cones.GAP], objective
    own[AT.inexactness], own[AT.reach] = inexactness + of_rows, 1.0 + usual
    own[AT.primal], own[AT.dual] = larger(primal, worst_row), dual


@step
def _multiply_panel(border: Border, panel: Any, blocks: int, product: Any) -> None:
    depth, filled = border.dense_count * border.panel_blocks, border.dense_count * blocks
    add_product(panel, len(product), depth, filled, pointer(product))


@functools.cache
def compiled() -> Any:
    version = source_version()

    def run_pass(
        whole_plan: FactorPlan,
        whole_border: Border,
        conic: Conic,
        data: Any,
        memory: Any,
        places: Any,
        product: Any,
        task: int,
        begin: int,
        end: int,
        point: Any,
        target: float,
    ) -> int:
        """Field k of block b starts at lane places[2k] + b * places[2k + 1] of the memory.

        `target` is the least price for `START`, rho for `LINEARISE`, and s * z for `CORRECT`.
        """
        plan, border, x = unchecked(whole_plan), _bare(whole_border), pointer(point)
        lanes, starts = lanes_at(memory, 0), pointer(places)
        for block in range(begin, end):
            (w, c), own = _carve(lanes, starts, block), _field(lanes, starts, _SCALARS, block)
            weight = own[AT.weight]
            if task == START:
                load_programs(whole_plan, w, data[:7], block * WIDTH, True)
                for e, source in enumerate(whole_border.t_source):
                    c.T[e] = read_lanes(data[7], source, block * WIDTH)
                coupled.loosen_bounds(plan, w)
                own[AT.reach] = start_point(plan, w, target)
            elif task == LINEARISE:
                length = own[AT.primal_length]
                coupled.advance(plan, w, length, own[AT.dual_length])
                if conic.steps:
                    _scale_cones(conic, w, c, length)
                _linearise(plan, border, w, c, x, target, own)
                coupled.add_to_x(plan, border, c, w.u, weight, c.gradient)
                coupled.add_complement(plan, border, w, c, weight)
                panel, slot = (
                    _field(lanes, starts, _PANEL, 0),
                    (block - begin) % border.panel_blocks,
                )
                own_part = skip(panel, TILE * border.dense_count * slot)
                coupled.write_dense_rows(plan, border, w, c, weight, own_part)
                if slot == border.panel_blocks - 1 or block == end - 1:
                    _multiply_panel(border, panel, slot + 1, product)
            else:
                coupled.step_rows(plan, border, w, c, x)
                if task == CORRECT:
                    primal, dual = coupled.predict(plan, border, w)
                else:
                    primal, dual = coupled.complete(plan, border, w)
                if conic.steps:
                    primal = dual = _step_cones(conic, w, c, smaller(primal, dual))
                own[AT.primal_length], own[AT.dual_length] = primal, dual
                if task == CORRECT:
                    share = smaller(coupled.TRUST * smaller(primal, dual), 1.0)
                    if conic.steps:
                        _correct_cones(conic, c, target, share)
                    coupled.correct(plan, w, c, target, share)
            if task in (LINEARISE, CORRECT):
                coupled.step_at_rest(plan, border, w)
                coupled.add_to_x(plan, border, c, w.du, weight, c.pull)
        return len(version)  # See `source_version`.

    real, table, index = numba.float64[::1], numba.float64[:, ::1], numba.int32[::1]
    border = numba.types.NamedTuple([numba.intp] * 5 + [index] * 16, Border)
    conic = numba.types.NamedTuple([numba.intp, real, index, index], Conic)
    state = (numba.types.UniTuple(table, 8), real, numba.intp[::1], table)
    task = (numba.intp, numba.intp, numba.intp, real, numba.float64)
    return compile_entry_point(run_pass, (PLAN_TYPE, border, conic, *state, *task))
