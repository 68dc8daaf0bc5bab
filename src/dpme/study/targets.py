"""Build the objects that configs describe with `_target_`.

Hydra's own `instantiate` would add its import time to each of thousands of short jobs.
"""

import difflib
import inspect
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from dpme.errors import ModelError

TARGET = "_target_"


def suggestion(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or lists them all."""
    names = sorted(set(valid))
    if nearest := difflib.get_close_matches(name, names, n=1):
        return f"Did you mean {nearest[0]}?"
    return f"The choices are {', '.join(names)}." if names else "There are no choices."


def locate(config: Mapping[str, Any]) -> Callable[..., Any]:
    path = config.get(TARGET)
    if not isinstance(path, str) or "." not in path:
        raise ModelError(f"{TARGET} must name a function or a class, such as my_file.MySolver.")
    owner, _, name = path.rpartition(".")
    try:
        target = getattr(pkgutil.resolve_name(owner), name)
    except Exception as error:
        raise ModelError(f"Cannot import {path}: {type(error).__name__}: {error}") from None
    if not callable(target):
        raise ModelError(f"{path} is not a function or a class.")
    return target


def is_ours(config: Mapping[str, Any]) -> bool:
    return str(config[TARGET]).startswith("dpme.")


def takes(config: Mapping[str, Any], name: str) -> bool:
    return name in inspect.signature(locate(config)).parameters


def check_arguments(config: Mapping[str, Any]) -> None:
    """Refuse settings that the target does not take, and missing ones that it needs."""
    parameters = inspect.signature(locate(config)).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    names = [parameter.name for parameter in named]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        for name in config:
            if name not in (TARGET, *names):
                hint = suggestion(str(name), names)
                raise ModelError(f"{config[TARGET]} has no setting {name}. {hint}")
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in config:
            raise ModelError(f"{config[TARGET]} needs the setting {parameter.name}.")


def build(config: Any) -> Any:
    """Call every `_target_` in plain data, innermost first."""
    if isinstance(config, list):
        return [build(item) for item in config]
    if not isinstance(config, Mapping):
        return config
    arguments = {name: build(value) for name, value in config.items() if name != TARGET}
    if TARGET not in config:
        return arguments
    check_arguments(config)
    return locate(config)(**arguments)


def seeded(instance: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """An instance's settings, with the seed if its family takes one."""
    return {**instance, "seed": seed} if takes(instance, "seed") else dict(instance)


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key that holds a value rather than more keys."""
    for name, value in config.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
