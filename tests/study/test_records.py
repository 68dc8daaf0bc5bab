"""Stored formats keep their meaning. The files beside this one are never to be written again."""

import csv
import json
from dataclasses import asdict
from pathlib import Path

import pytest

from dpme.study import records, store
from dpme.study.planning.planner import make_plan
from dpme.study.report import results
from dpme.study.report.runs import runs_csv

HERE = Path(__file__).parent


@pytest.mark.parametrize("version", range(1, records.FORMAT_VERSION + 1))
def test_a_record_of_each_version_opens_whole(project, version):
    text = (HERE / f"record_version_{version}.json").read_text()
    store.write(store.record_file("0", 1), text)
    opened = {"format_version": version, **asdict(records.read("0", 1))}
    assert json.loads(text).items() <= opened.items()


@pytest.mark.parametrize("version", [2, 3])
def test_a_record_still_gives_its_row_of_runs_csv(project, version):
    plan, _ = make_plan("experiment=interdiction instance.scenarios=200 solver=global seed=1")
    text = (HERE / f"record_version_{version}.json").read_text()
    store.write(store.record_file(plan.cells[0].key, 1), text)
    (now,) = csv.DictReader(runs_csv(results.collect(plan.cells)).splitlines())
    (kept,) = csv.DictReader((HERE / f"runs_version_{version}.csv").read_text().splitlines())
    assert [name for name in now if name in kept] == list(kept)
    # The gap was to another solver's run, and the folder's name follows the code.
    assert {name for name in kept if now[name] != kept[name]} <= {"gap", "folder", "format_version"}


def test_an_earlier_record_is_timed_by_its_whole_solve(project):
    store.write(store.record_file("0", 1), (HERE / "record_version_2.json").read_text())
    assert records.read("0", 1).own_seconds == pytest.approx(2.4645, abs=1e-4)
