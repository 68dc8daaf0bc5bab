"""Hydra's override grammar, and the conditions that say where an override applies."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob
from hydra.core.override_parser.types import Override as HydraOverride
from hydra.errors import HydraException

from dpme.errors import ModelError
from dpme.study.targets import suggestion

Groups = Mapping[str, Sequence[str]]
"""The options of each config group."""

_MOST_VALUES = 10_000
_ALWAYS_SET = ("solver.tol", "solver.starts", "solver.engine", "solver.kb_per_scenario")
_COMPARISON = re.compile(r"([\w.]+)(<=|>=|<|>|=)(.+)", re.DOTALL)
_ORDERS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class Override:
    key: str
    values: list[Any]
    adds: bool = False
    deletes: bool = False


@dataclass(frozen=True)
class Condition:
    key: str
    relation: str
    values: list[Any]

    def holds(self, value: Any) -> bool:
        if self.relation == "=":
            return value in self.values
        return isinstance(value, int | float) and _ORDERS[self.relation](value, self.values[0])


def parse_conditions(text: str, groups: Groups) -> list[Condition]:
    conditions = []
    for word in split_words(text):
        match = _COMPARISON.fullmatch(word)
        if not match:
            raise ModelError(f"{word} is not a condition, such as instance.scenarios>1000.")
        key, relation, rest = match.groups()
        if key == "seed":
            raise ModelError(f"{word}: a condition cannot test the seed, but `set` can list seeds.")
        values = parse_override(f"{key}={rest}", groups).values
        if relation != "=" and (len(values) != 1 or not isinstance(values[0], int | float)):
            raise ModelError(f"{word} must compare with one number.")
        conditions.append(Condition(key, relation, values))
    return conditions


def split_words(text: str) -> list[str]:
    """Split at white space outside quotes and brackets, and not next to a comma."""
    words, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote and not words[-1].endswith("\\") else quote
        elif character in "'\"":
            quote = character
        elif character.isspace() and depth <= 0:
            if not words[-1].endswith(","):
                words.append("")
            continue
        else:
            depth += (character in "([{") - (character in ")]}")
        words[-1] += character
    # Snakemake's --config strips a closing quote from the end of its value.
    words[-1] += quote
    return [word for word in words if word]


def parse_override(word: str, groups: Groups) -> Override:
    try:
        parsed = OverridesParser.create().parse_overrides([word])[0]
    except HydraException as error:
        cause = str(error).splitlines()[0]
        raise ModelError(
            f"Cannot read {word}: {cause}. Write key=value, key=a,b or key=range(1,5), "
            "with quotes around text that holds other symbols."
        ) from None
    key = parsed.key_or_group
    if parsed.package is not None:
        raise ModelError(f"{word}: a study does not take @package overrides.")
    if parsed.is_delete():
        if "." not in key or key in _ALWAYS_SET:
            raise ModelError(f"{key} cannot be deleted.")
        return Override(key, [None], deletes=True)
    values = _values(parsed, word, groups.get(key, ()))
    if key in groups:
        values = [str(value) for value in values]
        for value in values:
            if value not in groups[key]:
                raise ModelError(f"There is no {key} {value}. {suggestion(value, groups[key])}")
    return Override(key, values, adds=parsed.is_add() or parsed.is_force_add())


def _values(parsed: HydraOverride, word: str, options: Sequence[str]) -> list[Any]:
    value = parsed.value()
    if parsed.is_interval_sweep():
        raise ModelError(f"{word} has infinitely many values. Use a list or range().")
    if isinstance(value, Glob):
        values: list[Any] = value.filter(list(options))
    elif parsed.is_sweep_override():
        elements = zip(parsed.sweep_iterator(), range(_MOST_VALUES + 1), strict=False)
        values = [HydraOverride._convert_value(element) for element, _ in elements]
    else:
        values = [value]
    if not 0 < len(values) <= _MOST_VALUES:
        raise ModelError(f"{word} must have between 1 and {_MOST_VALUES:,} values.")
    return values
