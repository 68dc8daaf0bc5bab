"""Integer columns of the second stage, however the core file marks them."""

import pytest
from smps_support import core_with, write

import dpme


@pytest.mark.parametrize(
    ("lines", "marked"),
    [([" BV BND SPARE"], [False, True]), ([" UI SELL 4"], [True, False])],
)
def test_marks_in_the_second_stage_are_kept_unless_relaxed(tmp_path, lines, marked):
    path = write(tmp_path, **core_with(*lines))
    problem = dpme.read_smps(path)
    assert problem.scenarios.integer.tolist() == marked
    assert problem.sample(5).scenarios.integer.tolist() == marked
    assert not dpme.read_smps(path, relax_integers=True).scenarios.integer.any()
