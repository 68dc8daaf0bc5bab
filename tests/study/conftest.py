import sys
from pathlib import Path

import pytest

from dpme.study.commands import init


@pytest.fixture
def project(tmp_path, monkeypatch) -> Path:
    """A fresh study folder, as the working directory and on the import path."""
    folder = tmp_path / "my study"
    assert init(folder) == 0
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    yield folder
    for module in folder.glob("*.py"):
        sys.modules.pop(module.stem, None)
