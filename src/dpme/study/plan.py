"""The checked list of a study's runs, which is all that the jobs know of its configs."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dpme.errors import ModelError
from dpme.study import store

FORMAT_VERSION = 3
SCENARIOS, PATH = "instance.scenarios", "instance.path"
_BATCH = 200
"""MLflow takes seconds to load, so one job logs about this many runs."""


def shapes_instance(key: str) -> bool:
    """Whether a config key belongs to the instance, and not to the solver."""
    return key.partition(".")[0] in ("instance", "samples")


@dataclass(frozen=True)
class Cell:
    """One solver on one setting of an instance family, once for each seed."""

    experiment: str
    family: str
    solver: str
    axes: dict[str, Any]
    """The value of each swept key that applies here. A path goes by its short name."""
    instance: dict[str, Any]
    method: dict[str, Any]
    options: dict[str, Any]
    """Keyword arguments of `dpme.solve`."""
    samples: int | None
    """How many scenarios to draw from the instance, if it is not to be solved whole."""
    interval: dict[str, int] | None
    """Keyword arguments of `dpme.gap_interval`, if the run is to end with one."""
    seeds: list[int]
    grace: float
    memory_mb: int
    memory_limit_gb: float | None
    instance_key: str
    """A hash of the instance's settings, code and data files."""
    key: str
    """A hash of everything but the seed that a run's result depends on."""
    excuse: str | None = None
    """`skipped` or `unavailable`, if the runs are not to start."""
    reason: str = ""
    repeats: int = 1
    problem: str | None = None
    """The short name of an instance that is read from a file."""
    optimum: float | None = None
    own_files: Sequence[str] = ()
    """The user's Python files that a run can execute."""

    @property
    def kill_after(self) -> float:
        """The seconds after which a solver that has ignored its time limit is killed."""
        return 1.1 * float(self.options["time_limit"]) + self.grace

    @property
    def scenarios(self) -> int | None:
        """The number of scenarios, if the settings say it."""
        count = self.samples or self.instance.get("scenarios")
        return count if isinstance(count, int) else None

    def settings(self, of_instance: bool) -> list[str]:
        """The swept settings of the instance, always with its size, or those of the solver."""
        size = {SCENARIOS: self.scenarios} if self.scenarios and "samples" not in self.axes else {}
        return [
            str(value) if key == PATH else f"{_short(key)}={value}"
            for key, value in (size | self.axes).items()
            if shapes_instance(key) == of_instance and key != "instance"
        ]

    def run_name(self, seed: int) -> str:
        settings = [*self.settings(of_instance=False), *self.settings(of_instance=True)]
        return " ".join([self.solver, *settings, f"seed={seed}"])


def _short(key: str) -> str:
    return "S" if key == SCENARIOS else key.partition(".")[2] or key


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    description: str


@dataclass(frozen=True)
class Plan:
    name: str
    overrides: str
    solved_gap: float
    instance_cache_gb: float
    experiments: list[Experiment]
    solvers: dict[str, str]
    families: dict[str, str]
    """Each solver and each family in a line, by name."""
    cells: list[Cell]

    def runs(self) -> Iterator[tuple[Cell, int]]:
        """Each cell and seed that is to be solved."""
        return ((cell, seed) for cell in self.cells if not cell.excuse for seed in cell.seeds)

    def batches(self) -> dict[str, list[Cell]]:
        """The cells that are logged together, under a hash of what is logged and where to.

        Those of one instance stay together, as each one's gap depends on all.
        """
        instances: dict[str, list[Cell]] = {}
        for cell in self.cells:
            if not cell.excuse:
                instances.setdefault(cell.instance_key, []).append(cell)
        batches: list[list[Cell]] = []
        for cells in instances.values():
            if not batches or sum(len(cell.seeds) for cell in batches[-1]) >= _BATCH:
                batches.append([])
            batches[-1] += cells

        def logged(cell: Cell) -> tuple[Any, ...]:
            name = store.experiment_name(self.name, cell.experiment)
            return store.tracking_uri(), name, cell.solver, cell.key, cell.seeds, cell.optimum

        return {store.digest(*map(logged, cells)): cells for cells in batches}

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1)

    @classmethod
    def read(cls, path: Path) -> Plan:
        fields = json.loads(path.read_text(encoding="utf-8"))
        if fields.pop("format_version") != FORMAT_VERSION:
            raise ModelError(f"{path} is from another version of dpme. Run snakemake again.")
        fields["experiments"] = [Experiment(**entry) for entry in fields["experiments"]]
        fields["cells"] = [Cell(**entry) for entry in fields["cells"]]
        return cls(**fields)
