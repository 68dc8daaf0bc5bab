"""Pyomo models, one for each scenario, as mpi-sppy takes them. See docs/pyomo.md."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from dpme.errors import ModelError, SolverUnavailableError
from dpme.frontends.arrays import parsing
from dpme.frontends.pyomo import checks
from dpme.frontends.pyomo.problem import PyomoProblem, as_pyomo
from dpme.frontends.pyomo.table import Tables
from dpme.model.fields import Array
from dpme.model.risk import require_risk
from dpme.support import ranks
from dpme.support.memory import watching_memory

__all__ = ["PyomoProblem", "from_pyomo"]


def from_pyomo(
    scenario_creator: Callable[..., Any],
    names: Iterable[Hashable],
    *,
    first_variables: Any = None,
    prob: Any = None,
    risk: Any = None,
    comm: Any = None,
    **kwargs: Any,
) -> PyomoProblem:
    """Read a two-stage problem from Pyomo, with one model in memory at a time.

    The constraints must be linear, and the objective linear or quadratic. docs/pyomo.md has the
    rules. If the creator has an argument called `first_variables`, `prob`, `risk` or `comm`, that
    keyword goes to it instead.

    Args:
        scenario_creator: Called as `scenario_creator(name, **kwargs)`, it returns that scenario's
            whole model, with the variables of both stages.
        names: The scenarios' names.
        first_variables: The first-stage variables, as a list of names or a function of the model.
            By default those of mpi-sppy's root node.
        prob: The probabilities, in the order of `names` or as a dict by name. By default each
            model's `_mpisppy_probability`, or else equal.
        risk: A risk measure, to replace the mean.
        comm: An mpi4py communicator, all of whose ranks make this call. Each builds only its own
            scenarios' models, and all get the whole problem's arrays.
        **kwargs: For the creator.
    """
    from dpme.frontends.pyomo.assembly import assemble

    if find_spec("pyomo") is None:
        raise SolverUnavailableError('from_pyomo needs Pyomo. Install it, or the extra "pyomo".')
    given = {"first_variables": first_variables, "prob": prob, "risk": risk, "comm": comm}
    taken = {key: given[key] for key in _arguments(scenario_creator) if given.get(key) is not None}
    first_variables, prob, risk, comm = (None if key in taken else given[key] for key in given)
    scenarios = _distinct(names)
    require_risk(risk)
    stated = None if prob is None else _read_probabilities(prob, scenarios)
    read = partial(_read, partial(scenario_creator, **kwargs, **taken), first_variables)
    with watching_memory("Reading the Pyomo models"):
        tables = read(scenarios) if comm is None else _read_on_ranks(read, scenarios, comm)
        checks.require_sound(tables, scenarios)
        stated = tables.facts.series("prob") if stated is None else stated
        problem = as_pyomo(*assemble(tables, scenarios, checks.probabilities(stated, scenarios)))
    problem.risk = risk
    return problem


def _read(
    create: Callable[[Hashable], Any], first_variables: Any, scenarios: Sequence[Hashable]
) -> Tables:
    from dpme.frontends.pyomo.reading import Reader

    reader = Reader(first_variables)
    for name in scenarios:
        try:
            model = create(name)
        except Exception as error:
            error.add_note(f"This happened while the model of scenario {name} was being built.")
            raise
        try:
            reader.read(model)
        except ModelError as error:
            raise ModelError(f"In scenario {name}, {error}") from None
    return reader.tables


def _read_on_ranks(
    read: Callable[[Sequence[Hashable]], Tables], scenarios: list[Hashable], comm: Any
) -> Tables:
    if any(other != scenarios for other in comm.allgather(scenarios)):
        raise ModelError("The ranks were given different names. Give each the names of all.")
    own, tables = scenarios[ranks.own_span(comm, len(scenarios))], Tables()
    for part in comm.allgather(ranks.together(comm, lambda: read(own))):
        tables.extend(part)
    return tables


def _arguments(creator: Any) -> Iterable[str]:
    """The names of those after the scenario's."""
    if not callable(creator) or hasattr(creator, "component_objects"):
        raise ModelError(
            "scenario_creator must be a function from a scenario's name to its Pyomo model, not "
            f"{type(creator).__name__}."
        )
    try:
        return list(inspect.signature(creator).parameters)[1:]
    except ValueError:  # Some built-in functions have no signature.
        return ()


def _distinct(names: Any) -> list[Hashable]:
    is_listed = isinstance(names, Iterable) and not isinstance(names, str)
    scenarios = list(names) if is_listed else []
    if not scenarios or not all(isinstance(name, Hashable) for name in scenarios):
        raise ModelError('names must list the names of the scenarios, such as ["low", "high"].')
    [(name, count)] = Counter(scenarios).most_common(1)
    if count > 1:
        raise ModelError(f"names has {name!r} {count} times. Give each scenario its own name.")
    return scenarios


def _read_probabilities(prob: Any, scenarios: Sequence[Hashable]) -> Array:
    if isinstance(prob, Mapping) or hasattr(prob, "iloc"):
        if missing := [name for name in scenarios if name not in prob]:
            raise ModelError(f"prob has no entry for scenario {missing[0]}.")
        prob = [prob[name] for name in scenarios]
    numbers = parsing.numbers("prob", prob)
    if numbers.shape != (len(scenarios),):
        raise ModelError(f"prob has shape {numbers.shape}, but there are {len(scenarios)} names.")
    if (is_bad := ~((numbers >= 0) & np.isfinite(numbers))).any():
        name = scenarios[int(is_bad.argmax())]
        raise ModelError(f"prob is {numbers[is_bad][0]:g} for scenario {name}: no probability.")
    return numbers
