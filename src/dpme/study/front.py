"""`dpme study`: run a study from Hydra's overrides, look into it, or debug one of its runs."""

import json
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

import yaml

from dpme.errors import DPMEError, ModelError
from dpme.study import targets
from dpme.study.advice import in_study_terms
from dpme.study.plan import PATH
from dpme.study.planning import descriptions, planner
from dpme.study.planning.configs import GROUPS, Configs

_CONF = Path("conf")


def run(overrides: Sequence[str], options: Sequence[str]) -> int:
    """Run Snakemake in this process, so that signals reach it as they would a bare `snakemake`."""
    from snakemake.cli import main

    Configs(_CONF)
    words = json.dumps(list(overrides), ensure_ascii=False)
    sys.argv = ["snakemake", *options, "--config", f"overrides={words}"]
    try:
        main()
    except SystemExit as stop:
        if isinstance(stop.code, str):
            raise ModelError(stop.code.removeprefix("Error: ")) from None
        return stop.code or 0
    return 0


def show_choices() -> int:
    """Print each option of each config group with its keys, and then the other keys."""
    configs = Configs(_CONF)
    base = configs.compose()[0]
    shared = configs.shared_solver_keys()
    for group in GROUPS:
        print(f"{group}=")
        for option in configs.groups[group]:
            about, keys = descriptions.opening_comment(_CONF / group / f"{option}.yaml"), ""
            try:
                node = configs.compose(**{group: option})[0][group]
            except ModelError as error:
                node, about = {}, str(error)
            if group == "experiment":
                about = node.get("description", about)
            elif group != "study":
                own = {
                    k: v for k, v in node.items() if group != "solver" or shared.get(k, ...) != v
                }
                keys = _as_overrides({group: own})
            print(f"  {option:<18} {about}".rstrip() + (f"\n{'':<21}{keys}" if keys else ""))
    print(f"Every solver also has\n  {_as_overrides({'solver': shared})}")
    print(f"Other keys\n  {_as_overrides({k: v for k, v in base.items() if k not in GROUPS})}")
    return 0


def show_configs(overrides: Sequence[str]) -> int:
    """Print the resolved config of each point of the sweep, as YAML documents."""
    for experiment, points in planner.sweep(overrides).points.items():
        shown: list[object] = []
        for point in points:
            if point.config not in shown:
                shown.append(point.config)
                choices = " ".join(f"{g}={point.choices[g]}" for g in ("instance", "solver"))
                print(f"--- # experiment={experiment} {choices}")
                print(yaml.safe_dump(point.config, sort_keys=False, allow_unicode=True), end="")
    return 0


def run_in_foreground(overrides: Sequence[str]) -> int:
    """Solve the first seed here, with the log on the terminal. Nothing is stored."""
    from dpme.study.running.runs import compute

    names_its_runs = any(word.startswith(("study=", "experiment=")) for word in overrides)
    plan, _ = planner.make_plan([*([] if names_its_runs else ["experiment=single"]), *overrides])
    if len(plan.cells) > 1:
        first = plan.cells[0]
        keys = {"experiment": first.experiment, "solver": first.solver, **first.axes}
        keys |= {PATH: first.instance["path"]} if PATH in keys else {}
        example = " ".join(f"{key}={value}".replace(" ", "") for key, value in keys.items())
        raise ModelError(
            f"--foreground runs one solver on one instance, but these overrides give "
            f"{len(plan.cells)}. Choose one, as in: {example}"
        )
    (cell,) = plan.cells
    print(f"{cell.family}: {cell.run_name(cell.seeds[0])}")
    try:
        outcome = compute(cell, cell.options | {"seed": cell.seeds[0]}, lambda *_: None)
    except DPMEError as error:
        raise type(error)(in_study_terms(str(error))) from error
    except Exception:  # The fault may be in the user's own code, so they get to see where.
        traceback.print_exc()
        return 1
    return 0 if outcome.fields["status"] == "converged" else 3


def _as_overrides(config: dict[str, object]) -> str:
    """Leaves out the targets, and what mirrors another key."""
    return " ".join(
        f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
        for key, value in targets.flatten(config)
        if targets.TARGET not in key and "${" not in str(value) and key not in GROUPS
    )
