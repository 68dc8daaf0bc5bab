"""Check each point of a sweep, and turn it into a cell of the plan."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dpme.engines.selection import require_engine
from dpme.errors import ModelError
from dpme.study import records, store, targets
from dpme.study.advice import in_study_terms
from dpme.study.plan import PATH, Cell
from dpme.study.planning import problem_sets
from dpme.study.planning.configs import Config, lookup
from dpme.study.planning.fingerprint import Fingerprints
from dpme.study.planning.sweep import Point
from dpme.support.settings import require_count, require_positive

_SOLVE_OPTIONS = ("tol", "starts", "engine")
_SWEPT = ("instance", "samples", "solver.", "schedule", "threads", "time_limit", "batch")
_TRIAL_SCENARIOS = 2
_BASE_MEMORY_MB = 1000
_MOST_REPLICATIONS = 100_000


class CellMaker:
    """Checks each distinct instance and solver once."""

    def __init__(self) -> None:
        self._fingerprints = Fingerprints()
        self._tried: set[str] = set()
        self._unavailable: dict[str, str | None] = {}

    def cells(self, experiment: str, points: Sequence[Point]) -> list[Cell]:
        swept = _swept_keys(points)
        cells: dict[tuple[str, str, str], Cell] = {}
        names = problem_sets.short_names(point.path for point in points if point.path)
        for point in points:
            cell = self._cell(experiment, point, swept, names.get(point.path))
            cells.setdefault((cell.family, cell.solver, cell.key), cell)
        return list(cells.values())

    def _cell(self, experiment: str, point: Point, swept: Sequence[str], name: str | None) -> Cell:
        config = point.config
        for node, key in (config["instance"], "scenarios"), (config, "samples"):
            if isinstance(node.get(key), float) and node[key].is_integer():
                node[key] = int(node[key])  # 1e4, where no default says that it is a count
        _check_limits(config)
        instance = {name: value for name, value in config["instance"].items() if name != "seed"}
        with _blaming(f"instance={point.choices['instance']}"):
            self._try_instance(instance, is_built=not point.in_set)
            is_whole = name and not config["samples"]
            optimum = problem_sets.known_optimum(point.path) if is_whole else None
        with _blaming(f"solver={point.choices['solver']}"):
            method, options = _split_solver(config["solver"])
            unavailable = self._try_method(method)
        options |= {name: config[name] for name in ("time_limit", "threads")}

        axes = {key: point.applied[key] for key in swept if key in point.applied}
        if PATH in axes:
            axes[PATH] = name or str(axes[PATH])
        if "samples" in axes:
            axes["samples"] = config["samples"]
        if "eta" in config["solver"]:
            axes["solver.eta"] = config["solver"]["eta"]
        instance_key = store.digest(self._fingerprints.of_instance(instance), config["samples"])
        batches = {"samples": config["batch_size"], "batches": config["batches"]}
        interval = batches if config["gap_interval"] else None
        work = self._fingerprints.of_method(method), options, interval, config["repeats"]
        cell = Cell(
            experiment=experiment,
            family=point.choices["instance"],
            solver=point.choices["solver"],
            axes=axes,
            instance=instance,
            method=method,
            options=options,
            samples=config["samples"],
            interval=interval,
            seeds=_seeds(config),
            grace=config["grace"],
            memory_mb=_memory_mb(config),
            memory_limit_gb=config["memory_limit_gb"],
            instance_key=instance_key,
            key=store.digest(instance_key, *work),
            repeats=config["repeats"],
            problem=name,
            optimum=optimum,
            own_files=self._fingerprints.own_files(instance, method),
        )
        # Runs that finished where there was a licence stay in the report where there is none.
        if unavailable and not all(records.find(cell.key, seed) for seed in cell.seeds):
            return dataclasses.replace(
                cell, excuse="unavailable", reason=in_study_terms(unavailable)
            )
        if config["skip"]:
            return dataclasses.replace(cell, excuse="skipped", reason=str(config["skip"]))
        return cell

    def _try_instance(self, instance: Config, is_built: bool) -> None:
        """Check the settings' names. Only dpme's own families are safe to run here, in small.

        One broken problem of a folder must not stop the others, so those are not built.
        """
        trial = targets.seeded(instance, 1)
        targets.check_arguments(trial)
        if trial.get("scenarios", 0) is None and "scale" in trial:
            trial["scenarios"] = _TRIAL_SCENARIOS
        if isinstance(trial.get("scenarios"), int):
            require_count("scenarios", trial["scenarios"])
            trial["scenarios"] = min(trial["scenarios"], _TRIAL_SCENARIOS)
        key = store.digest(trial)
        if is_built and targets.is_ours(trial) and key not in self._tried:
            self._tried.add(key)
            targets.build(trial)

    def _try_method(self, method: Config) -> str | None:
        """Build the solver, and return the reason why it cannot run here, if there is one."""
        key = store.digest(method)
        if key not in self._unavailable:
            solver = targets.build(method)
            if not hasattr(solver, "name") or not callable(getattr(solver, "run", None)):
                raise ModelError(f"{method[targets.TARGET]} needs a `name` and a `run(run)`.")
            self._unavailable[key] = getattr(solver, "unavailable", lambda: None)()
        return self._unavailable[key]


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    """Report any fault, also one in a user's own code, as a fault of this part of the config."""
    try:
        yield
    except Exception as error:
        kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
        raise ModelError(f"{place}: {kind}{in_study_terms(str(error))}") from error


def _swept_keys(points: Sequence[Point]) -> list[str]:
    """The keys that take several values and change the result."""
    values: dict[str, set[str]] = {}
    for point in points:
        for key, value in point.applied.items():
            values.setdefault(key, set()).add(store.digest(value))
    return [
        key
        for key, seen in values.items()
        if len(seen) > 1 and key != "solver.kb_per_scenario" and key.startswith(_SWEPT)
    ]


def _check_limits(config: Config) -> None:
    for key in "replications", "repeats", "threads", "batch_size":
        require_count(key, config[key])
    if config["replications"] > _MOST_REPLICATIONS:
        raise ModelError(f"replications must be at most {_MOST_REPLICATIONS:,}.")
    require_count("first_seed", config["first_seed"], least=0)
    require_count("batches", config["batches"], least=2)
    for key in "solved_gap", "time_limit":
        require_positive(key, config[key])
    for key in "instance_cache_gb", "grace", "solver.kb_per_scenario":
        require_positive(key, lookup(config, key), zero=True)
    for key in "retry", "gap_interval":
        if not isinstance(config[key], bool):
            raise ModelError(f"{key} is {config[key]!r}, but must be true or false.")
    if config["samples"] is not None:
        require_count("samples", config["samples"])
    if config["memory_limit_gb"] is not None:
        require_positive("memory_limit_gb", config["memory_limit_gb"])


def _seeds(config: Config) -> list[int]:
    if config["seed"] is None:
        return list(range(config["first_seed"], config["first_seed"] + config["replications"]))
    seeds = config["seed"] if isinstance(config["seed"], list) else [config["seed"]]
    for seed in seeds or [seeds]:
        require_count("seed", seed, least=0)
    return sorted(set(seeds))


def _split_solver(solver: Mapping[str, Any]) -> tuple[Config, Config]:
    """Part the method's own settings from the arguments of `dpme.solve`."""
    options = {name: solver[name] for name in _SOLVE_OPTIONS}
    require_count("starts", options["starts"])
    if options["tol"] is not None:
        require_positive("tol", options["tol"])
    require_engine(options["engine"])
    others = {*_SOLVE_OPTIONS, "kb_per_scenario"}
    if "eta" in solver and not targets.takes(solver, "eta"):
        require_positive("eta", solver["eta"])
        others.add("eta")
    return {name: value for name, value in solver.items() if name not in others}, options


def _memory_mb(config: Config) -> int:
    scenarios = config["samples"] or config["instance"].get("scenarios")
    count = scenarios if isinstance(scenarios, int) else 0
    return _BASE_MEMORY_MB + math.ceil(count * config["solver"]["kb_per_scenario"] / 1000)
