"""Expand an experiment's rules and the user's overrides into one config for each point.

Later rules win, and the user's overrides come last. A key that a point's instance, solver or
schedule lacks is left out at that point, so `solver=dpme,sampled solver.eta=100,200` is valid.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dpme.errors import ModelError
from dpme.study.planning.configs import ABSENT, GROUPS, Config, Configs, assign, lookup, resolve
from dpme.study.planning.grammar import Condition, Override
from dpme.study.targets import flatten, suggestion

_MOST_POINTS = 100_000


@dataclass(frozen=True)
class Rule:
    """Overrides that apply where all the conditions hold."""

    source: str
    overrides: list[Override]
    conditions: list[Condition] = field(default_factory=list)


@dataclass(frozen=True)
class Point:
    choices: dict[str, str]
    """The option taken from each config group."""
    config: Config
    applied: dict[str, Any]
    """The overrides that had an effect here."""
    in_set: bool = False
    """Its instance is one of a folder's problems."""

    @property
    def path(self) -> str:
        """The file that its instance is read from, if any."""
        path = self.config["instance"].get("path")
        return path if isinstance(path, str) else ""


def expand(configs: Configs, rules: Sequence[Rule]) -> Iterator[Point]:
    everywhere: dict[str, Override] = {}
    rank: dict[str, int] = {}
    for index, rule in enumerate(rules):
        for override in [] if rule.conditions else rule.overrides:
            everywhere[override.key], rank[override.key] = override, index

    for values in _grid(everywhere):
        local: dict[str, Override] = {}
        choices, config, _ = _apply(configs, everywhere, values)
        for index, rule in enumerate(rules):
            if rule.conditions and all(_holds(c, choices, config) for c in rule.conditions):
                local |= {o.key: o for o in rule.overrides if index > rank.get(o.key, -1)}
        for more in _grid(local):
            choices, config, applied = _apply(configs, everywhere | local, values | more)
            yield Point(choices, resolve(config), applied)


def require_known(rule: Rule, points: Sequence[Point], excused: Sequence[str] = ()) -> None:
    """Refuse a key that no point has, unless it lies in one of the `excused` groups."""
    keys = [o.key for o in rule.overrides if not any(o.key in p.applied for p in points)]
    keys += [condition.key for condition in rule.conditions]
    for key in keys:
        if key.partition(".")[0] in excused or key in ("study", "experiment"):
            continue
        # The key may exist, though a later rule has taken its place.
        having = (point for point in points if lookup(point.config, key) is not ABSENT)
        if any(rule.conditions or not _is_alias(key, [point]) for point in having):
            continue
        if key.startswith("schedule") and not any("schedule" in p.config for p in points):
            raise ModelError(f"{rule.source}: {key} has no effect, as no solver has a schedule.")
        known = {name for point in points for name, _ in flatten(point.config)}
        known = {name for name in known if "_target_" not in name and not _is_alias(name, points)}
        raise ModelError(f"{rule.source}: there is no key {key}. {_hint(key, known)}")


def _is_alias(key: str, points: Sequence[Point]) -> bool:
    """Whether the key, such as solver.gamma.start, only mirrors one of the schedule's."""
    mirrored = "schedule." + key.removeprefix("solver.")
    return key.count(".") > 1 and any(lookup(p.config, mirrored) is not ABSENT for p in points)


def _hint(key: str, known: set[str]) -> str:
    same_ending = [name for name in known if name.endswith("." + key.split(".", 1)[-1])]
    if same_ending:
        return f"Did you mean {' or '.join(sorted(same_ending))}?"
    siblings = {name for name in known if name.startswith(key.partition(".")[0] + ".")}
    if not siblings:
        return suggestion(key, known | set(GROUPS))
    group = key.partition(".")[0] + "."
    hint = suggestion(key.removeprefix(group), (name.removeprefix(group) for name in siblings))
    return hint.replace("Did you mean ", f"Did you mean {group}")


def _grid(overrides: Mapping[str, Override]) -> Iterator[dict[str, Any]]:
    size = math.prod(len(override.values) for override in overrides.values())
    if size > _MOST_POINTS:
        raise ModelError(f"The sweep has {size:,} points; the most is {_MOST_POINTS:,}.")
    keys = sorted(overrides, key=lambda key: (not key.startswith("instance"), "." in key))
    for values in itertools.product(*(overrides[key].values for key in keys)):
        yield dict(zip(keys, values, strict=True))


def _holds(condition: Condition, choices: Mapping[str, str], config: Config) -> bool:
    key = condition.key
    return condition.holds(choices[key] if key in choices else lookup(config, key))


def _apply(
    configs: Configs, overrides: Mapping[str, Override], values: Mapping[str, Any]
) -> tuple[dict[str, str], Config, dict[str, Any]]:
    applied = {key: value for key, value in values.items() if key in GROUPS}
    composed, choices = configs.compose(**applied)
    config = copy.deepcopy({k: v for k, v in composed.items() if k not in ("study", "experiment")})
    if "${schedule" not in str(config["solver"]):
        del config["schedule"]
        applied.pop("schedule", None)
    for key, value in values.items():
        if key in GROUPS:
            continue
        parent = key.rpartition(".")[0]
        can_add = isinstance(lookup(config, parent) if parent else config, dict)
        if lookup(config, key) is not ABSENT or (overrides[key].adds and can_add):
            assign(config, key, ABSENT if overrides[key].deletes else copy.deepcopy(value))
            is_number = isinstance(value, float) and not overrides[key].deletes
            applied[key] = lookup(config, key) if is_number else value
    return choices, config, applied
