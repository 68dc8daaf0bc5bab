"""Log finished runs to MLflow, so that a repeat, or a restart after a kill, adds nothing twice."""

from __future__ import annotations

import json
import logging
import os
import platform
import re
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from dpme.errors import DPMEError
from dpme.study import local_store, records, store, targets
from dpme.study.local_store import LOGGED_TAG, RUN_TAG, VIEW_TAG
from dpme.study.plan import Cell, Plan
from dpme.study.report import results
from dpme.study.report.results import Row

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Run

_ATTEMPT_TAG = "dpme.attempt"
_FOLDER_TAG = "dpme.folder"
_POOL = "MLFLOW_SQLALCHEMYSTORE_POOLCLASS"
_ARTIFACTS = ("config.json", "record.json", "solution.json", "history.csv", "log.txt")
_LONGEST_TEXT = 500
_NAME_COLUMN = "attributes.`Run Name`"
_VIEW = {
    "selectedColumns": [
        *("tags.`status`", "metrics.`objective`", "metrics.`gap`", "metrics.`proved_gap`"),
        *("metrics.`solver_seconds`", "tags.`uncommitted`"),
    ],
    "columnOrder": [_NAME_COLUMN],
    "columnWidths": {_NAME_COLUMN: 400},
}
"""Left to itself, MLflow shows no result and cuts a run's name after 20 characters."""
_PATIENCE = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2", "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "1"}


def track(plan: Plan, cells: Sequence[Cell]) -> None:
    """Log the runs of some cells, which must include all those of their instances."""
    os.environ.update(_PATIENCE | dict(os.environ) | local_store.QUIET)
    from mlflow.exceptions import MlflowException
    from sqlalchemy.exc import SQLAlchemyError

    for name in "mlflow", "alembic":
        logging.getLogger(name).setLevel(logging.WARNING)
    # The job of a killed study may still be at work.
    with FileLock(store.STORE / "tracking.lock"):
        try:
            client = _connect()
            logged = results.collect(cells)
            for name, rows in results.group(logged, lambda row: row.cell.experiment).items():
                experiment = _experiment(client, store.experiment_name(plan.name, name))
                for same in results.group(rows, lambda row: row.cell.instance_key).values():
                    known = _known_runs(client, experiment, same[0].cell.instance_key)
                    for row in same:
                        tag = local_store.run_tag(plan, row.cell, row.seed)
                        _log_run(client, experiment, row, tag, known.get(tag, []))
        except (MlflowException, SQLAlchemyError) as error:
            remedy = (
                "Check MLFLOW_TRACKING_URI"
                if store.tracking_uri()
                else f"If {store.MLFLOW_DATABASE} is damaged, delete it"
            )
            cause = re.sub(r"//[^/@\s]*@", "//", str(error).splitlines()[0])[:_LONGEST_TEXT]
            raise DPMEError(
                f"Cannot log to MLflow: {cause}\n{remedy}, and run again. No run is lost."
            ) from None


def _connect() -> MlflowClient:
    from mlflow import MlflowClient

    if uri := store.tracking_uri():
        return MlflowClient(uri)
    if not store.MLFLOW_DATABASE.exists():
        _create_store()
    return MlflowClient(f"sqlite:///{store.MLFLOW_DATABASE}")


def _create_store() -> None:
    """Make it under another name: a store killed while it makes its tables never opens again."""
    from mlflow import MlflowClient

    for leftover in *store.STORE.glob("mlflow-draft*"), *Path().glob("mlflow.db-*"):
        leftover.unlink()
    draft = store.STORE / f"mlflow-draft-{uuid.uuid4().hex}.db"
    # Windows cannot rename an open file, and a pool would keep the connection open.
    os.environ[_POOL] = "NullPool"
    try:
        MlflowClient(f"sqlite:///{draft.as_posix()}").search_experiments()
    finally:
        del os.environ[_POOL]
    draft.replace(store.MLFLOW_DATABASE)


def _experiment(client: MlflowClient, name: str) -> str:
    found = client.get_experiment_by_name(name)
    if found is None:
        # Without this tag, MLflow's UI guesses whether the experiment holds runs or traces.
        kind = {"mlflow.experimentKind": "custom_model_development"}
        experiment = client.create_experiment(name, tags=kind)
    else:
        experiment = found.experiment_id
        if found.lifecycle_stage == "deleted":
            client.restore_experiment(experiment)
    if found is None or VIEW_TAG not in found.tags:
        client.set_experiment_tag(experiment, VIEW_TAG, json.dumps(_VIEW))
    if not store.tracking_uri():
        local_store.keep_artifacts_relative(experiment)
    return str(experiment)


def _known_runs(client: MlflowClient, experiment: str, instance_key: str) -> dict[str, list[Run]]:
    from mlflow.entities import ViewType

    known: dict[str, list[Run]] = {}
    query, token = f"tags.`dpme.instance` = '{instance_key}'", None
    while True:
        page = client.search_runs([experiment], query, ViewType.ALL, page_token=token)
        for run in page:
            known.setdefault(run.data.tags.get(RUN_TAG, ""), []).append(run)
        if not (token := page.token):
            return known


def _log_run(client: MlflowClient, experiment: str, row: Row, tag: str, earlier: list[Run]) -> None:
    from mlflow.entities import Param

    cell, seed, record = row.cell, row.seed, row.record
    attempt, started = repr(record.started), int(1000 * record.started)
    run, owner = None, _this_folder()
    for candidate in earlier:
        if candidate.data.tags.get(_ATTEMPT_TAG) == attempt:
            run = candidate
        elif candidate.info.lifecycle_stage == "active" and (
            candidate.data.tags.get(_FOLDER_TAG) == owner
        ):
            client.delete_run(candidate.info.run_id)  # A retry has replaced it.
    if run is None:
        tags = {RUN_TAG: tag, _ATTEMPT_TAG: attempt, "dpme.instance": cell.instance_key}
        tags |= {
            _FOLDER_TAG: owner,
            "status": record.status,
            "reason": record.reason,
            **record.environment,
        }
        tags = {name: text[:_LONGEST_TEXT] for name, text in tags.items() if text}
        # The key tells apart runs that differ in their code, or in a setting that is not swept.
        name = f"{cell.run_name(seed)[:240]} #{cell.key[:4]}"
        run = client.create_run(experiment, started, tags, name)
    elif run.info.lifecycle_stage == "deleted":
        return
    # Another solver may since have found a better objective.
    if (gap := records.finite(row.gap)) is not None and run.data.metrics.get("gap") != gap:
        client.log_metric(run.info.run_id, "gap", gap)
    if _is_complete(run):
        return

    run_id, folder = run.info.run_id, store.run_folder(cell.key, seed)
    if LOGGED_TAG not in run.data.tags:
        params = [Param(name, text) for name, text in _parameters(row).items()]
        client.log_batch(run_id, list(_metrics(row)), params)
    for name in _ARTIFACTS:
        if (folder / name).exists():
            client.log_artifact(run_id, str(folder / name))
    ended = started + int(1000 * (record.seconds or 0))
    client.set_terminated(run_id, "FAILED" if record.retryable else "FINISHED", ended)
    client.set_tag(run_id, LOGGED_TAG, "true")


def _this_folder() -> str:
    """Tells this folder's runs from those that others, copies included, log to the same server."""
    if not store.tracking_uri():
        return "local"
    token = store.STORE / "identity"
    if not token.exists():
        store.write(token, uuid.uuid4().hex)
    return store.digest(token.read_text(), platform.node(), str(Path.cwd()))


def _is_complete(run: Run) -> bool:
    has_artifacts = store.tracking_uri() or Path(run.info.artifact_uri).is_dir()
    return LOGGED_TAG in run.data.tags and bool(has_artifacts)


def _parameters(row: Row) -> dict[str, str]:
    """Only what the run's tag depends on, since MLflow refuses to change a parameter."""
    cell = row.cell
    settings = {"family": cell.family, "solver": cell.solver, "seed": row.seed, **cell.options}
    if (tol := settings.pop("tol") or row.record.tol) is not None:
        settings["tol"] = tol
    settings |= dict(targets.flatten({"instance": cell.instance, "solver": cell.method}))
    settings |= {"samples": cell.samples} if cell.samples else {}
    settings |= dict(targets.flatten(cell.interval or {}, "gap_interval."))
    if "solver.eta" in cell.axes:
        settings["solver.eta"] = cell.axes["solver.eta"]
    return {_valid_key(name): str(value)[:_LONGEST_TEXT] for name, value in settings.items()}


def _metrics(row: Row) -> Iterator[Metric]:
    """Final values, and one curve for each column of the history. Only finite numbers count."""
    from mlflow.entities import Metric

    record, started = row.record, int(1000 * row.record.started)
    for name in *records.METRICS, "scenarios":
        if (value := records.finite(getattr(record, name))) is not None:
            yield Metric(name, value, started, 0)
    for step, (seconds, objective) in enumerate(record.trail, start=1):
        yield Metric("curve/true_objective", objective, started + int(1000 * seconds), step)
    for step, line in enumerate(records.history(row.cell.key, row.seed), start=1):
        moment = started + int(1000 * line.get("seconds", 0))
        for name, value in line.items():
            if name != "iteration":
                yield Metric(f"curve/{_valid_key(name)}", value, moment, step)


def _valid_key(name: str) -> str:
    return re.sub(r"[^\w. -]|^\.", "_", name)[:200]
