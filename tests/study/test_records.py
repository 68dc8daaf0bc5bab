"""Stored run records keep opening. The file beside this one is never to be written again."""

import json
from dataclasses import asdict
from pathlib import Path

from dpme.study import records, store


def test_a_record_of_version_1_opens_whole(project):
    text = Path(__file__).with_name("record_version_1.json").read_text()
    store.write(store.record_file("0", 1), text)
    assert json.loads(text).items() <= {"format_version": 1, **asdict(records.read("0", 1))}.items()
