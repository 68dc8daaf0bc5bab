"""The files in conf/, composed by Hydra into plain data, and dotted keys into that data."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from dpme.errors import ModelError
from dpme.study.targets import TARGET

Config = dict[str, Any]

GROUPS = ("study", "experiment", "instance", "solver", "schedule")
ABSENT = object()
_OPTIONAL = {
    "seed": None,
    "samples": None,
    "repeats": 1,
    "gap_interval": False,
    "batches": 10,
    "batch_size": 1000,
}
"""Keys that a folder's config.yaml may lack, as those laid out by an earlier dpme do."""


class Configs:
    """Composes each choice of groups once, since Hydra needs a tenth of a second for it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.compose = cache(self._compose)
        if not (folder / "config.yaml").is_file():
            raise ModelError(
                f"{folder / 'config.yaml'} is missing. Go to a study's folder, or lay one out "
                "with `dpme init DIR`."
            )
        self.groups = {
            group: sorted(path.stem for path in (folder / group).glob("[!.]*.yaml"))
            for group in GROUPS
        }

    def _compose(self, **choices: str) -> tuple[Config, dict[str, str]]:
        """The config, its interpolations unresolved, and the option taken from every group."""
        overrides = [f"{group}='{option}'" for group, option in choices.items()]
        try:
            with initialize_config_dir(str(self._folder.resolve()), version_base="1.3"):
                composed = compose("config", overrides, return_hydra_config=True)
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, ValueError) as e:
            cause = " ".join(str(e).split("\n\n")[0].split())
            files = ", ".join(f"{group}/{option}.yaml" for group, option in choices.items())
            raise ModelError(f"Cannot read {self._folder}/ ({files or 'defaults'}): {cause}") from e
        config: Any = OmegaConf.to_container(composed)
        taken = config.pop("hydra")["runtime"]["choices"]
        config |= {key: value for key, value in _OPTIONAL.items() if key not in config}
        return config, {group: taken[group] for group in GROUPS}

    def shared_solver_keys(self) -> Config:
        """What config.yaml gives to every solver."""
        shared: Any = OmegaConf.to_container(OmegaConf.load(self._folder / "config.yaml"))
        return dict(shared.get("solver", {}))


def resolve(config: Config) -> Config:
    """Fill in the interpolations, such as ${schedule.gamma}."""
    try:
        resolved: Any = OmegaConf.to_container(
            OmegaConf.create(config), resolve=True, throw_on_missing=True
        )
    except MissingMandatoryValue as error:
        raise ModelError(f"{error.full_key} has no default. Add {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise ModelError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    return dict(resolved)


def lookup(config: Any, key: str) -> Any:
    """The value under a dotted key, or ABSENT."""
    for part in key.split("."):
        if isinstance(config, list) and re.fullmatch("[0-9]+", part) and int(part) < len(config):
            config = config[int(part)]
        elif isinstance(config, dict) and part in config:
            config = config[part]
        else:
            return ABSENT
    return config


def assign(config: Config, key: str, value: Any) -> None:
    """Set a dotted key, or delete it with ABSENT. Mappings merge, unless the target changes."""
    path, _, last = key.rpartition(".")
    parent: Any = lookup(config, path) if path else config
    place: Any = int(last) if isinstance(parent, list) else last
    old = lookup(config, key)
    if value is ABSENT:
        del parent[place]
    elif type(old) is int and isinstance(value, float) and value.is_integer():
        parent[place] = int(value)  # Hydra reads 1e4 as a float.
    elif isinstance(old, dict) and isinstance(value, dict) and TARGET not in value:
        parent[place] = old | value
    else:
        parent[place] = value
