"""Read one scenario's Pyomo model into the tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, ComponentBase
from pyomo.repn import generate_standard_repn

from dpme import tolerances
from dpme.errors import ModelError
from dpme.frontends.pyomo.table import CONTINUOUS, EITHER, INTEGER, Tables

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
"""Of the components that can be active. Any other would be a constraint that is silently lost."""
_EVALUATION_ERRORS = (ArithmeticError, PyomoException, TypeError, ValueError)
_MOST_SHOWN = 80


class Reader:
    """`first_variables` is as in `from_pyomo`."""

    def __init__(self, first_variables: Any) -> None:
        self.tables = Tables()
        self._first_variables = first_variables
        self._known: dict[str, dict[Any, str]] = {}
        """Names by component and index, since Pyomo is slow to make one."""
        self._names: dict[int, str] = {}
        """Of the current model's variables, by their id."""

    def read(self, model: Any) -> None:
        _require_supported(model)
        self._names = {}
        self._read_variables(model)
        first = [self._name(each, "the first stage") for each in self._first_stage(model)]
        if not first:
            raise ModelError("the first stage has no variables.")
        self.tables.is_first.add(dict.fromkeys(first, 1.0))
        self._read_rows(model)
        self.tables.facts.add(self._read_objective(model) | _probability(model))

    def _named(self, components: Iterable[Any]) -> Iterator[tuple[str, Any]]:
        for component in components:
            if component.is_reference():
                yield from ((data.name, data) for data in component.values())
                continue
            known = self._known.setdefault(component.name, {})
            for index, data in component.items():
                yield known.get(index) or known.setdefault(index, data.name), data

    def _read_variables(self, model: Any) -> None:
        lower, upper, kind = {}, {}, {}
        kinds: dict[int, float] = {}  # by the id of the domain, which most variables share
        for name, variable in self._named(_variables(model)):
            self._names[id(variable)] = name
            try:
                if variable.fixed:
                    if variable.value is None:
                        raise ValueError("it is fixed, but has no value")
                    lower[name] = upper[name] = value = float(variable.value)
                    kind[name] = EITHER if value.is_integer() else CONTINUOUS
                    continue
                lo, hi = variable.bounds
                lower[name] = -math.inf if lo is None else float(lo)
                upper[name] = math.inf if hi is None else float(hi)
                if id(domain := variable.domain) not in kinds:
                    kinds[id(domain)] = _kind(domain)
                kind[name] = kinds[id(domain)]
            except _EVALUATION_ERRORS as error:
                raise ModelError(f"variable {name} cannot be read: {error}") from None
        self.tables.lower.add(lower)
        self.tables.upper.add(upper)
        self.tables.kind.add(kind)

    def _name(self, variable: Any, user: str) -> str:
        if id(variable) not in self._names:
            raise ModelError(f"{user} has {variable}, which is not a variable of this model.")
        return self._names[id(variable)]

    def _first_stage(self, model: Any) -> list[Any]:
        nodes, given = getattr(model, "_mpisppy_node_list", ()), self._first_variables
        if len(nodes) > 1:
            raise ModelError(
                f"_mpisppy_node_list has the node {nodes[1].name} after {nodes[0].name}, so there "
                f"are {len(nodes) + 1} stages. dpme solves two-stage problems."
            )
        if given is not None:
            return list(_expanded(model, given(model) if _is_rule(given) else given))
        if not nodes:
            raise ModelError(
                "the model does not say which variables are first-stage. Name them, as in "
                'first_variables=["capacity"], or attach mpi-sppy\'s root node.'
            )
        # As in mpi-sppy's extensive form, where the surrogates are left to follow from the rest.
        surrogates = {id(each) for each in getattr(nodes[0], "surrogate_vardatas", ())}
        own = [each for each in nodes[0].nonant_vardata_list if id(each) not in surrogates]
        return own + list(getattr(nodes[0], "nonant_ef_suppl_vardata_list", ()))

    def _read_rows(self, model: Any) -> None:
        lower, upper, entries, names = {}, {}, {}, self._names
        for name, row in self._named(model.component_objects(pyo.Constraint, active=True)):
            if not row.active:
                continue
            try:
                lo, body, hi = row.to_bounded_expression(evaluate_bounds=True)
                terms = generate_standard_repn(body, quadratic=False)
                constant = float(terms.constant)
                for variable, factor in zip(terms.linear_vars, terms.linear_coefs, strict=True):
                    column = names.get(id(variable)) or self._name(variable, "it")
                    entries[name, column] = float(factor)
            except _EVALUATION_ERRORS as error:
                raise ModelError(f"constraint {name} cannot be read: {error}") from None
            if terms.nonlinear_expr is not None:
                raise ModelError(
                    f"constraint {name} has the term {_shown(terms.nonlinear_expr)}, but must be "
                    "linear. Squares and products may stand only in the objective."
                )
            if not math.isfinite(constant):
                raise ModelError(f"constraint {name} has the constant term {constant}.")
            # With all its variables fixed, a row would be infeasible by any rounding error.
            rounding = 0.0 if terms.linear_vars else tolerances.ENGINE * max(abs(constant), 1)
            for bounds, bound, absent in (lower, lo, -math.inf), (upper, hi, math.inf):
                rest = absent if bound is None else bound - constant
                bounds[name] = 0.0 if abs(rest) <= rounding else rest
        self.tables.row_lower.add(lower)
        self.tables.row_upper.add(upper)
        self.tables.entries.add(entries)

    def _read_objective(self, model: Any) -> dict[str, float]:
        objective = _only_objective(model)
        sense, cost, hessian = int(objective.sense), {}, dict[tuple[str, str], float]()
        try:
            terms = generate_standard_repn(objective.expr)
            for variable, factor in zip(terms.linear_vars, terms.linear_coefs, strict=True):
                cost[self._name(variable, "it")] = sense * float(factor)
            for pair, factor in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
                i, j = (self._name(variable, "it") for variable in pair)
                for place in (i, j), (j, i):
                    hessian[place] = hessian.get(place, 0.0) + sense * float(factor)
            constant = sense * float(terms.constant)
        except _EVALUATION_ERRORS as error:
            raise ModelError(f"objective {objective.name} cannot be read: {error}") from None
        if terms.nonlinear_expr is not None:
            raise ModelError(
                f"objective {objective.name} has the term {_shown(terms.nonlinear_expr)}, but must "
                "be linear or quadratic. dpme.TwoStageProblem takes other functions, in cvxpy."
            )
        if not math.isfinite(constant):
            raise ModelError(f"objective {objective.name} has the constant term {constant}.")
        self.tables.cost.add(cost)
        self.tables.hessian.add(hessian)
        return {"sense": sense, "constant": constant}


def variables_by_name(model: Any) -> dict[str, Any]:
    _require_concrete(model)
    return {data.name: data for each in _variables(model) for data in each.values()}


def _variables(model: Any) -> list[Any]:
    """A transformation may deactivate a block, such as a Disjunct, and still use its variables."""
    found = []
    for component in model.component_objects(descend_into=False):
        if component.ctype is pyo.Var and not component.is_reference():
            found.append(component)
        elif isinstance(component, pyo.Block) and not component.is_reference():
            found += [each for block in component.values() for each in _variables(block)]
    return found


def _require_concrete(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"a Pyomo ConcreteModel is needed, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError("the model is abstract. Give it its data with create_instance.")


def _require_supported(model: Any) -> None:
    _require_concrete(model)
    for kind in model.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
            for data in model.component_data_objects(kind, active=True):
                raise ModelError(
                    f"{data.name} is a {kind.__name__}, which dpme cannot read. Write it, or have "
                    "Pyomo transform it, as linear constraints and binary variables."
                )


def _only_objective(model: Any) -> Any:
    found = list(model.component_data_objects(pyo.Objective, active=True))
    if len(found) != 1:
        names = " and ".join(each.name for each in found[:2]) or "none"
        raise ModelError(f"the model needs exactly one active objective, but has {names}.")
    return found[0]


def _kind(domain: Any) -> float:
    start, _, step = domain.get_interval()
    if step == 0:
        return INTEGER if domain.isdiscrete() and float(start).is_integer() else CONTINUOUS
    if step == 1 and float(start or 0).is_integer():
        return INTEGER
    raise ValueError(f"its domain, {domain}, is not an interval of real numbers or of integers.")


def _probability(model: Any) -> dict[str, float]:
    given = getattr(model, "_mpisppy_probability", "uniform")
    if given is None or (isinstance(given, str) and given == "uniform"):
        return {}
    try:
        prob = float(pyo.value(given))
    except _EVALUATION_ERRORS:
        prob = math.nan
    if not 0 <= prob < math.inf:
        raise ModelError(f'_mpisppy_probability is {given!r}, not a probability or "uniform".')
    return {"prob": prob}


def _is_rule(given: Any) -> bool:
    """Pyomo's variables and slices can be called too."""
    return callable(given) and not type(given).__module__.startswith("pyomo.")


def _expanded(model: Any, given: Any) -> Iterator[Any]:
    """The single variables in a name, a component, a slice or a list of these."""
    if isinstance(given, str | ComponentBase):
        is_own = not isinstance(given, str) and given.model() is model
        # A component of another scenario's model stands for the one of the same name.
        name = given if isinstance(given, str) else given.name
        found = given if is_own else model.find_component(name)
        if found is None or found.ctype is not pyo.Var:
            raise ModelError(f"first_variables names {name}, but the model has no such variable.")
        yield from found.values() if found.is_indexed() else [found]
    elif isinstance(given, Iterable):
        for each in given:
            yield from _expanded(model, each)
    else:
        raise ModelError(f"first_variables holds {given!r}, which is not a variable or its name.")


def _shown(expression: Any) -> str:
    text = str(expression)
    return text if len(text) <= _MOST_SHOWN else f"{text[:_MOST_SHOWN]}..."
