"""Where a study keeps its files, relative to the Snakefile's folder, and how it writes them."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from dpme.support.files import replacing

RESULTS = Path("results")
STORE = RESULTS / "_store"
INSTANCES = STORE / "instances"
MLFLOW_DATABASE = Path("mlflow.db")
MLFLOW_ARTIFACTS = Path("mlruns")


def instance_file(key: str, seed: int | str) -> Path:
    return INSTANCES / f"{key}-{seed}.npz"


def run_folder(key: str, seed: int | str) -> Path:
    return STORE / "runs" / key / str(seed)


def record_file(key: str, seed: int | str) -> Path:
    return run_folder(key, seed) / "record.json"


def log_file(key: str, seed: int | str) -> Path:
    return run_folder(key, seed) / "log.txt"


def plan_file(key: str) -> Path:
    return STORE / "plans" / f"{key}.json"


def tracking_receipt(key: str) -> Path:
    return STORE / "tracked" / key


def report_receipt(name: str, key: str) -> Path:
    """The file whose name says which plan the report in `results/<name>` was built from."""
    return RESULTS / name / f".plan-{key}"


def tracking_uri() -> str | None:
    """The team's MLflow server, or None for the store in this folder."""
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def experiment_name(study: str, experiment: str) -> str:
    """The name in MLflow. Databricks takes only absolute names, which a prefix provides."""
    prefix = os.environ.get("DPME_MLFLOW_PREFIX")
    return "/".join([*([prefix.rstrip("/")] if prefix else []), study, experiment])


def write(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)


def digest(*values: Any) -> str:
    """A short hash of plain data, in which 2 and 2.0 are the same and key order is ignored."""
    plain = json.loads(json.dumps(values), parse_float=_whole_if_possible)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def _whole_if_possible(text: str) -> float:
    number = float(text)
    return int(number) if number.is_integer() else number
