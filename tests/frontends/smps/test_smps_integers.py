"""Integer variables of the first stage."""

import numpy as np
import pytest
from smps_support import FILES, core_with, edited, optimum, write

import dpme

SMALL_OVEN = "OVEN      50.0", "OVEN      12.5"


def marked(*bounds):
    core = core_with(*bounds)["cor"].replace("COLUMNS\n", "COLUMNS\n M 'MARKER' 'INTORG'\n")
    return core.replace("    SELL      COST", " M 'MARKER' 'INTEND'\n    SELL      COST")


def cost(loaves):
    demand = np.array([10, 20, 30])
    sold = np.minimum(loaves, demand)
    return 2 * loaves - (5 * sold + 0.5 * (loaves - sold)) @ [0.3, 0.45, 0.25]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("core", "whole", "relaxed"),
    [
        (marked(" UP BND BAKE 7.5"), 7, 7.5),
        (marked(" LO BND BAKE 0"), 12, 12.5),
        (marked(" PL BND BAKE"), 12, 12.5),
        (core_with(" UI BND BAKE 1e30")["cor"], 12, 12.5),
        (core_with(" LI BND BAKE 3")["cor"], 12, 12.5),
        (core_with(" BV BND BAKE")["cor"], 1, 1),
    ],
    ids=["UP", "LO", "PL", "UI", "LI", "BV"],
)
def test_each_way_to_declare_an_integer_is_kept_or_relaxed(tmp_path, core, whole, relaxed):
    write(tmp_path, cor=core.replace(*SMALL_OVEN))
    for relax, loaves in (False, whole), (True, relaxed):
        problem = dpme.read_smps(tmp_path, relax_integers=relax)
        assert problem.first.integer.tolist() == [not relax]
        assert optimum(problem) == pytest.approx(cost(loaves))


def test_a_marked_column_with_no_bounds_is_binary(tmp_path):
    with pytest.warns(UserWarning, match="BAKE is integer with no bounds, and is taken as binary"):
        assert optimum(dpme.read_smps(write(tmp_path, cor=marked()))) == pytest.approx(cost(1))


def test_the_mask_follows_the_first_stage_when_the_core_is_in_another_order(tmp_path):
    core = edited("cor", "RHS\n", "    SHIFTS COST 1\nRHS\n")["cor"]
    time = "TIME\nPERIODS\n NOW\n LATER\nROWS\n OVEN NOW\n STOCK LATER\n DEMAND LATER\nCOLUMNS\n"
    time += " BAKE NOW\n SELL LATER\n SPARE LATER\n SHIFTS NOW\nENDATA"
    write(tmp_path, cor=core.replace("ENDATA", " UI BND SHIFTS 3\nENDATA"), tim=time)
    assert dpme.read_smps(tmp_path).first.integer.tolist() == [False, True]


def test_a_bound_in_a_set_that_is_not_used_declares_nothing(tmp_path):
    core = FILES["cor"].replace("ENDATA", " UI B SELL 3\n BV B BAKE\nENDATA")
    with pytest.warns(UserWarning, match="B is not used"):
        assert not dpme.read_smps(write(tmp_path, cor=core)).first.integer.any()
