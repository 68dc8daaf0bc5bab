from collections import Counter

_LONGEST = "test_pipeline.py", "test_release_folder.py"


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker ends long after the others."""
    counts = Counter(item.path for item in items)
    items.sort(key=lambda item: (item.path.name not in _LONGEST, -counts[item.path], item.path))
