import shutil
import sys
from pathlib import Path

import pytest

from dpme.study import store, tracking
from dpme.study.commands import init
from dpme.study.local_store import QUIET
from dpme.study.planning.configs import Configs


@pytest.fixture(scope="session")
def composed() -> dict:
    return {}


@pytest.fixture(autouse=True)
def _compose_equal_files_once(composed, monkeypatch) -> None:
    """Hydra takes most of the time of a plan, and most tests give it the same files."""
    compose = Configs._compose

    def remembered(configs, **choices):
        files = [configs._folder / "config.yaml"]
        files += [configs._folder / group / f"{name}.yaml" for group, name in choices.items()]
        key = (*sorted(choices.items()), *(file.read_bytes() for file in files))
        if key not in composed:
            composed[key] = compose(configs, **choices)
        return composed[key]

    monkeypatch.setattr(Configs, "_compose", remembered)


@pytest.fixture
def project(tmp_path, monkeypatch) -> Path:
    """A fresh study folder, as the working directory and on the import path."""
    folder = tmp_path / "my study"
    assert init(folder) == 0
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    for name in "MLFLOW_TRACKING_URI", "DPME_MLFLOW_PREFIX":
        monkeypatch.delenv(name, raising=False)
    for name, value in QUIET.items():
        monkeypatch.setenv(name, value)
    yield folder
    for module in folder.glob("*.py"):
        sys.modules.pop(module.stem, None)


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory) -> Path:
    """MLflow takes seconds to make its tables, so the tests copy this store."""
    folder = tmp_path_factory.mktemp("store")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, value in QUIET.items():
            patch.setenv(name, value)
        store.STORE.mkdir(parents=True)
        tracking._create_store()
    return folder / store.MLFLOW_DATABASE


@pytest.fixture
def unrendered(monkeypatch) -> None:
    """Figures are drawn, but their files stay empty, since laying them out takes seconds."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def with_store(project, empty_store) -> None:
    shutil.copy(empty_store, project)
