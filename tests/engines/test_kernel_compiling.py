"""Numba's disk cache is a convenience, which a read-only installation must do without."""

import numba
import pytest
from numba.core import caching

from dpme.engines.kernel import compiling


def refuse(*_, **__):
    raise PermissionError("Read-only file system")


def double(x):
    return 2 * x


def triple(x):
    return 3 * x


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiling._say_once.cache_clear()


@pytest.mark.parametrize(
    ("owner", "name"), [(caching.tempfile, "TemporaryFile"), (caching.IndexDataCacheFile, "save")]
)
def test_without_a_writable_cache_it_compiles_in_memory_and_says_so_once(
    owner, name, monkeypatch, capsys
):
    monkeypatch.setattr(owner, name, refuse)
    entry_points = [compiling.compile_entry_point(f, (numba.float64,)) for f in (double, triple)]
    assert [entry_point(2.0) for entry_point in entry_points] == [4, 6]
    assert capsys.readouterr().err.count("NUMBA_CACHE_DIR") == 1


def test_a_cached_entry_point_loads_in_silence(capsys):
    compiling.compile_entry_point(double, (numba.float64,))
    assert "compiling" in capsys.readouterr().err
    compiling._say_once.cache_clear()
    assert compiling.compile_entry_point(double, (numba.float64,))(2.0) == 4
    assert capsys.readouterr().err == ""
