"""Make the plan of a study from conf/ and the user's overrides."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dpme.errors import ModelError
from dpme.problems.settings import require_count, require_positive
from dpme.study.plan import Experiment, Plan
from dpme.study.planning.cells import CellMaker
from dpme.study.planning.configs import Config, Configs
from dpme.study.planning.grammar import Override, parse_conditions, parse_overrides
from dpme.study.planning.sweep import Point, Rule, expand, require_known
from dpme.study.targets import suggestion

_ONE_VALUE = (
    *("study", "name", "retry", "solved_gap", "instance_cache_gb", "replications", "first_seed"),
    *("grace", "memory_limit_gb", "skip", "solver.kb_per_scenario"),
)
_NAME = re.compile(r"[^\W_][\w.+ -]{0,99}(?<![. ])")


def make_plan(overrides: str, folder: Path = Path("conf")) -> tuple[Plan, bool]:
    """The plan, with every config in it checked, and whether failed runs are to be retried."""
    configs = Configs(folder)
    given = {override.key: override for override in parse_overrides(overrides, configs.groups)}
    for key in _ONE_VALUE:
        if key in given and len(given[key].values) > 1:
            raise ModelError(f"{key} takes one value, and cannot be swept.")
    chosen = {"study": given.pop("study").values[0]} if "study" in given else {}
    root, choices = configs.compose(chosen)
    source = f"{folder}/study/{choices['study']}.yaml"
    listed = _listed_experiments(root["study"], source, configs)
    names = given.pop("experiment").values if "experiment" in given else list(listed)
    maker = CellMaker(_listed_seeds(given))
    user = Rule("overrides", list(given.values()))

    experiments, points = [], {}
    for name in dict.fromkeys(names):
        node = configs.compose({"experiment": name})[0]["experiment"]
        own = f"{folder}/experiment/{name}.yaml"
        _require_fields(node, own, ("title", "description", "rules"))
        rules = _rules(node.get("rules"), own, configs) + _rules(listed.get(name), source, configs)
        points[name] = list(expand(configs, [*rules, user]))
        for rule in rules:
            require_known(rule, points[name], _replaced_groups(given))
        title, description = str(node.get("title", name)), str(node.get("description", ""))
        experiments.append(Experiment(name, title, description))
    everywhere: list[Point] = [point for group in points.values() for point in group]
    require_known(user, everywhere)

    config = everywhere[0].config
    _check_study(config)
    plan = Plan(
        name=_checked_name(choices["study"] if config["name"] is None else config["name"]),
        overrides=" ".join(re.sub(r"(?<!\S)retry=\S+", "", overrides).split()),
        solved_gap=config["solved_gap"],
        instance_cache_gb=config["instance_cache_gb"],
        experiments=experiments,
        cells=[cell for name, group in points.items() for cell in maker.cells(name, group)],
    )
    return plan, config["retry"]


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


def _listed_seeds(given: dict[str, Override]) -> list[int] | None:
    """Take `seed=3,7` or `instance.seed=3,7` out of the overrides."""
    found = [given.pop(key) for key in ("seed", "instance.seed") if key in given]
    if not found:
        return None
    for other in "replications", "first_seed":
        if other in given:
            raise ModelError(f"{found[0].key} lists the seeds, so leave out {other}.")
    for seed in found[0].values:
        require_count("seed", seed, least=0)
    return sorted(set(found[0].values))


def _replaced_groups(given: dict[str, Override]) -> list[str]:
    """Groups where the user chose other options, which may lack an experiment's keys."""
    replaced: list[str] = [group for group in ("instance", "solver", "schedule") if group in given]
    return [*replaced, "schedule"] if "solver" in replaced else replaced


def _rules(entries: Any, source: str, configs: Configs) -> list[Rule]:
    if not isinstance(entries or [], list):
        raise ModelError(f"{source}: rules must be a list, such as `- set: replications=3`.")
    rules = []
    for entry in entries or []:
        _require_fields(entry, source, ("set", "when"))
        try:
            overrides = parse_overrides(str(entry.get("set", "")), configs.groups)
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


def _check_study(config: Config) -> None:
    require_positive("solved_gap", config["solved_gap"])
    require_positive("instance_cache_gb", config["instance_cache_gb"], zero=True)
    if not isinstance(config["retry"], bool):
        raise ModelError(f"retry is {config['retry']!r}, but must be true or false.")


def _checked_name(name: Any) -> str:
    if not _NAME.fullmatch(str(name)):
        raise ModelError(
            f"name is {name!r}, but names a folder: start with a letter or a digit, and use at "
            "most 100 letters, digits, spaces and . _ + -"
        )
    return str(name)
