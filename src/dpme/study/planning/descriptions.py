"""The words that a report and `dpme study --list` use for solvers, families and experiments."""

import inspect
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dpme.study import targets
from dpme.study.plan import Experiment
from dpme.study.planning.sweep import Point, Rule

_MOST_NAMES = 3


def opening_comment(file: Path) -> str:
    """The comment at the top of a config file, up to its first empty line."""
    lines = file.read_text(encoding="utf-8", errors="replace").splitlines()
    comment = itertools.takewhile(lambda line: line.startswith("# "), lines)
    return " ".join(line[2:].strip() for line in comment if "@package" not in line)


def of_option(file: Path, config: Mapping[str, Any]) -> str:
    """A solver or a family in a line: its file's opening comment, or its target's docstring."""
    docstring = inspect.getdoc(targets.locate(config)) or ""
    return opening_comment(file) or docstring.partition("\n")[0]


def of_experiment(
    name: str, node: Mapping[str, Any], rules: Sequence[Rule], points: Sequence[Point]
) -> Experiment:
    """An experiment's own words hold only for the families that its own rules choose."""
    own = {v for rule in rules for o in rule.overrides if o.key == "instance" for v in o.values}
    title, description = str(node.get("title", name)), str(node.get("description", ""))
    # An instance that is read from a file goes by the file's name.
    names = dict.fromkeys(Path(point.path).stem or point.choices["instance"] for point in points)
    if len(names) > _MOST_NAMES:
        names = dict.fromkeys(point.choices["instance"] for point in points)
    families = ", ".join(names)
    if not own:
        title = families if name == "single" else title
    elif not own.issuperset(point.choices["instance"] for point in points):
        title = f"{families} ({name})"
        description = f"The rules of the experiment {name}, applied to {families}."
    return Experiment(name, title, description)
