"""Read one scenario's Pyomo model into the tables."""

from __future__ import annotations

import math
from array import array
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import pyomo.core as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, ComponentBase
from pyomo.repn import generate_standard_repn

from dpme import tolerances
from dpme.errors import ModelError
from dpme.frontends.pyomo.table import CONTINUOUS, EITHER, INTEGER, Tables

_Path = tuple[Hashable, ...]
_EVALUATION_ERRORS = (ArithmeticError, PyomoException, TypeError, ValueError)
_MOST_SHOWN = 80


@dataclass
class _Parts:
    """A model's components, each with the names of the blocks that hold it and its own."""

    variables: list[tuple[_Path, Any]] = field(default_factory=list)
    constraints: list[tuple[_Path, Any]] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    others: list[Any] = field(default_factory=list)
    """Any other active component, whose meaning would be lost."""

    @classmethod
    def of(cls, model: Any) -> _Parts:
        if not isinstance(model, BlockData):
            raise ModelError(f"a Pyomo ConcreteModel is needed, not {type(model).__name__}.")
        if not model.parent_component().is_constructed():
            raise ModelError("the model is abstract. Give it its data with create_instance.")
        parts = cls()
        parts._collect(model, (), is_active=True)
        return parts

    def _collect(self, block: Any, path: _Path, is_active: bool) -> None:
        """A transformation may deactivate a block, as it does a Disjunct, and use its variables."""
        for name, component in block.component_map().items():
            kind = component.ctype
            if kind is pyo.Var:
                if not component.is_reference():
                    self.variables.append(((*path, name), component))
                continue
            if not isinstance(component, ActiveComponent) or kind is pyo.Suffix:
                continue
            counts = is_active and component.active
            if counts and kind is pyo.Constraint:
                self.constraints.append(((*path, name), component))
            elif counts and kind is not pyo.Block:
                entries = component.values() if component.is_indexed() else [component]
                found = self.objectives if kind is pyo.Objective else self.others
                found += [entry for entry in entries if entry.active]
            if isinstance(component, pyo.Block) and not component.is_reference():
                for index, inner in component.items():
                    self._collect(inner, (*path, name, index), counts and inner.active)


class Reader:
    """`first_variables` is as in `from_pyomo`."""

    def __init__(self, first_variables: Any) -> None:
        self.tables = Tables()
        self._first_variables = first_variables
        self._known: dict[_Path, dict[Any, str]] = {}
        """Names by component and index, since Pyomo is slow to make one."""
        self._names: dict[int, str] = {}
        """Of the current model's variables, by their id."""

    def read(self, model: Any) -> None:
        parts = _Parts.of(model)
        for other in parts.others:
            raise ModelError(
                f"{other.name} is a {other.ctype.__name__}, which dpme cannot read. Write it, or "
                "have Pyomo transform it, as linear constraints and binary variables."
            )
        self._read_variables(*self._named(parts.variables))
        if not (first := self._first_stage(model)):
            raise ModelError("the first stage has no variables.")
        try:
            names = list(dict.fromkeys(self._names_of(first)))
        except ValueError as error:
            raise ModelError(f"the first stage cannot be read: {error}") from None
        self.tables.is_first.add(names, [1.0] * len(names))
        self._read_rows(*self._named(parts.constraints))
        facts = self._read_objective(_only_objective(parts.objectives)) | _probability(model)
        self.tables.facts.add(list(facts), list(facts.values()))

    def _named(self, components: list[tuple[_Path, Any]]) -> tuple[list[str], list[Any]]:
        """The names of the components' entries, and the entries."""
        names, entries = list[str](), list[Any]()
        for path, component in components:
            known = {} if component.is_reference() else self._known.setdefault(path, {})
            for index, entry in component.items():
                names.append(known.get(index) or known.setdefault(index, entry.name))
                entries.append(entry)
        return names, entries

    def _read_variables(self, names: list[str], variables: list[Any]) -> None:
        self._names = dict(zip(map(id, variables), names, strict=True))
        lower, upper, kinds = array("d"), array("d"), array("d")
        domain, usual = None, CONTINUOUS
        try:
            for variable in variables:
                if variable.fixed:
                    if (value := variable.value) is None:
                        raise ValueError("it is fixed, but has no value")
                    lo, hi, kind = value, value, EITHER if value % 1 == 0 else CONTINUOUS
                else:
                    if variable.domain is not domain:
                        domain, usual = variable.domain, _kind(variable.domain)
                    (lo, hi), kind = variable.bounds, usual
                lower.append(-math.inf if lo is None else lo)
                upper.append(math.inf if hi is None else hi)
                kinds.append(kind)
        except _EVALUATION_ERRORS as error:
            raise ModelError(f"variable {names[len(kinds)]} cannot be read: {error}") from None
        self.tables.lower.add(names, lower)
        self.tables.upper.add(names, upper)
        self.tables.kind.add(names, kinds)

    def _names_of(self, variables: Sequence[Any]) -> list[str]:
        try:
            return list(map(self._names.__getitem__, map(id, variables)))
        except KeyError:
            stranger = next(each for each in variables if id(each) not in self._names)
            raise ValueError(f"{stranger} is not a variable of this model.") from None

    def _first_stage(self, model: Any) -> list[Any]:
        nodes, given = list(getattr(model, "_mpisppy_node_list", ())), self._first_variables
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

    def _read_rows(self, names: list[str], rows: list[Any]) -> None:
        active = {name: row for name, row in zip(names, rows, strict=True) if row.active}
        lower, upper, factors, places = array("d"), array("d"), array("d"), list[Any]()
        for name, row in active.items():
            try:
                lo, body, hi = row.to_bounded_expression(evaluate_bounds=True)
                terms = generate_standard_repn(body, quadratic=False)
                constant = _finite_constant(terms)
                places += zip(repeat(name), self._names_of(terms.linear_vars))
                factors.extend(terms.linear_coefs)
            except _EVALUATION_ERRORS as error:
                raise ModelError(f"constraint {name} cannot be read: {error}") from None
            if terms.nonlinear_expr is not None:
                raise ModelError(
                    f"constraint {name} has the term {_shown(terms.nonlinear_expr)}, but must be "
                    "linear. Squares and products may stand only in the objective."
                )
            lo = -math.inf if lo is None else lo - constant
            hi = math.inf if hi is None else hi - constant
            if not terms.linear_vars:  # Any rounding error would make such a row infeasible.
                rounding = tolerances.ENGINE * max(abs(constant), 1)
                lo, hi = (0.0 if abs(bound) <= rounding else bound for bound in (lo, hi))
            lower.append(lo)
            upper.append(hi)
        self.tables.row_lower.add(list(active), lower)
        self.tables.row_upper.add(list(active), upper)
        self.tables.entries.add(places, factors)

    def _read_objective(self, objective: Any) -> dict[str, float]:
        sense, hessian = int(objective.sense), dict[tuple[str, str], float]()
        try:
            terms = generate_standard_repn(objective.expr)
            columns, constant = self._names_of(terms.linear_vars), _finite_constant(terms)
            cost = array("d", [sense * factor for factor in terms.linear_coefs])
            for pair, factor in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
                i, j = self._names_of(pair)
                for place in (i, j), (j, i):
                    hessian[place] = hessian.get(place, 0.0) + sense * float(factor)
        except _EVALUATION_ERRORS as error:
            raise ModelError(f"objective {objective.name} cannot be read: {error}") from None
        if terms.nonlinear_expr is not None:
            raise ModelError(
                f"objective {objective.name} has the term {_shown(terms.nonlinear_expr)}, but must "
                "be linear or quadratic. dpme.TwoStageProblem takes other functions, in cvxpy."
            )
        self.tables.cost.add(columns, cost)
        self.tables.hessian.add(list(hessian), list(hessian.values()))
        return {"sense": sense, "constant": sense * constant}


def variables_by_name(model: Any) -> dict[str, Any]:
    return {entry.name: entry for _, each in _Parts.of(model).variables for entry in each.values()}


def _finite_constant(terms: Any) -> float:
    if not math.isfinite(terms.constant):
        raise ValueError(f"its constant term is {terms.constant}.")
    return float(terms.constant)


def _only_objective(found: list[Any]) -> Any:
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
        found: Any = given if is_own else model.component(name)
        found = model.find_component(name) if found is None else found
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
