"""Make the plan of a study from conf/ and the user's overrides."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dpme.errors import ModelError
from dpme.study.plan import Experiment, Plan
from dpme.study.planning import descriptions, problem_sets
from dpme.study.planning.cells import CellMaker
from dpme.study.planning.configs import Configs
from dpme.study.planning.grammar import Override, parse_conditions, parse_override, split_words
from dpme.study.planning.sweep import Point, Rule, expand, require_known
from dpme.study.targets import suggestion

_ONE_VALUE = (
    *("study", "name", "retry", "solved_gap", "instance_cache_gb", "replications", "first_seed"),
    *("grace", "memory_limit_gb", "skip", "solver.kb_per_scenario", "gap_interval", "repeats"),
)
_CONF = Path("conf")
_NAME = re.compile(r"[^\W_][\w.+ -]{0,99}(?<![. ])")


@dataclass(frozen=True)
class Sweep:
    """Every config of a study, before its solvers and instances are checked."""

    study: str
    experiments: list[Experiment]
    points: dict[str, list[Point]]


def make_plan(overrides: str | Sequence[str], folder: Path = _CONF) -> tuple[Plan, bool]:
    """The plan, with every config in it checked, and whether failed runs are to be retried."""
    words = split_words(overrides) if isinstance(overrides, str) else overrides
    if os.getcwd() not in sys.path:  # For the user's solvers and families; jobs get it from -m.
        sys.path.insert(0, os.getcwd())
    swept, maker = sweep(words, folder), CellMaker()
    everywhere = [point for points in swept.points.values() for point in points]
    config = everywhere[0].config
    cells = [cell for name, points in swept.points.items() for cell in maker.cells(name, points)]

    def described(group: str) -> dict[str, str]:
        used = {point.choices[group]: point.config[group] for point in everywhere}
        return {
            name: descriptions.of_option(folder / group / f"{name}.yaml", node)
            for name, node in used.items()
        }

    plan = Plan(
        name=_checked_name(swept.study if config["name"] is None else config["name"]),
        overrides=shlex.join(word for word in words if not word.startswith("retry=")),
        solved_gap=config["solved_gap"],
        instance_cache_gb=config["instance_cache_gb"],
        experiments=swept.experiments,
        solvers=described("solver"),
        families=described("instance"),
        cells=cells,
    )
    return plan, config["retry"]


def sweep(words: Sequence[str], folder: Path = _CONF) -> Sweep:
    configs = Configs(folder)
    given = {override.key: override for override in _overrides(words, configs)}
    for key in _ONE_VALUE:
        if key in given and len(given[key].values) > 1:
            raise ModelError(f"{key} takes one value, and cannot be swept.")
    chosen = {"study": given.pop("study").values[0]} if "study" in given else {}
    root, choices = configs.compose(**chosen)
    source = f"{folder}/study/{choices['study']}.yaml"
    listed = _listed_experiments(root["study"], source, configs)
    names = given.pop("experiment").values if "experiment" in given else list(listed)
    user = Rule("overrides", list(given.values()))

    experiments, points = [], {}
    for name in dict.fromkeys(names):
        node = configs.compose(experiment=name)[0]["experiment"]
        file = f"{folder}/experiment/{name}.yaml"
        _require_fields(node, file, ("title", "description", "rules"))
        own = _rules(node.get("rules"), file, configs)
        rules = own + _rules(listed.get(name), source, configs)
        swept = expand(configs, [*rules, user])
        points[name] = [member for point in swept for member in problem_sets.expand(point)]
        for index, rule in enumerate(rules):
            later = [*rules[max(index + 1, len(own)) :], user]
            require_known(rule, points[name], _replaced_groups(later))
        experiments.append(descriptions.of_experiment(name, node, own, points[name]))
    require_known(user, [point for group in points.values() for point in group])
    return Sweep(choices["study"], experiments, points)


def _listed_experiments(study: Any, source: str, configs: Configs) -> dict[str, Any]:
    _require_fields(study, source, ("experiments",))
    listed = study.get("experiments")
    if not isinstance(listed, dict) or not listed:
        raise ModelError(f"{source}: experiments must map each experiment's name to its rules.")
    for name in listed:
        if name not in configs.groups["experiment"]:
            hint = suggestion(str(name), configs.groups["experiment"])
            raise ModelError(f"{source}: there is no experiment {name}. {hint}")
    return listed


def _overrides(words: Sequence[str], configs: Configs) -> list[Override]:
    """`seed=3,7` is one list of seeds, not a sweep. It holds until a later rule counts seeds."""
    overrides = [parse_override(word, configs.groups) for word in words]
    listed = [override for override in overrides if override.key in ("seed", "instance.seed")]
    counted = [o.key for o in overrides if o.key in ("replications", "first_seed")]
    if not listed:
        return [*overrides, Override("seed", [None])] if counted else overrides
    if counted:
        raise ModelError(f"{listed[0].key} lists the seeds, so leave out {counted[0]}.")
    values = listed[-1].values
    seeds = values[0] if len(values) == 1 and not isinstance(values[0], int) else values
    return [*(o for o in overrides if o not in listed), Override("seed", [seeds])]


def _replaced_groups(later: Sequence[Rule]) -> list[str]:
    """Groups where a study or the user chose other options, which may lack a rule's keys."""
    given = {override.key for rule in later for override in rule.overrides}
    replaced: list[str] = [group for group in ("instance", "solver", "schedule") if group in given]
    return [*replaced, "schedule"] if "solver" in replaced else replaced


def _rules(entries: Any, source: str, configs: Configs) -> list[Rule]:
    if not isinstance(entries or [], list):
        raise ModelError(f"{source}: rules must be a list, such as `- set: replications=3`.")
    rules = []
    for entry in entries or []:
        _require_fields(entry, source, ("set", "when"))
        try:
            overrides = _overrides(split_words(str(entry.get("set", ""))), configs)
            conditions = parse_conditions(str(entry.get("when", "")), configs.groups)
        except ModelError as error:
            raise ModelError(f"{source}: {error}") from None
        rules.append(Rule(source, overrides, conditions))
    return rules


def _require_fields(node: Any, source: str, fields: Sequence[str]) -> None:
    if not isinstance(node, dict):
        raise ModelError(f"{source}: expected the keys {', '.join(fields)}, but found {node!r}.")
    for name in node:
        if name not in fields:
            raise ModelError(f"{source}: there is no key {name}. {suggestion(str(name), fields)}")


def _checked_name(name: Any) -> str:
    if not _NAME.fullmatch(str(name)):
        raise ModelError(
            f"name is {name!r}, but names a folder: start with a letter or a digit, and use at "
            "most 100 letters, digits, spaces and . _ + -"
        )
    return str(name)
