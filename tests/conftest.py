from collections import Counter

import pytest

_LONGEST = "test_pipeline.py", "test_release_folder.py"


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker ends long after the others."""
    counts = Counter(item.path for item in items)
    items.sort(key=lambda item: (item.path.name not in _LONGEST, -counts[item.path], item.path))


@pytest.fixture
def own_run(monkeypatch):
    """Let the interior-point run take problems that are small enough for HiGHS to be faster."""
    monkeypatch.setattr("dpme.engines.extensive_solvers._TINY", 0)
