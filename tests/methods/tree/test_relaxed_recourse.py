"""The rewritten second stages from which the tree takes its bounds."""

import numpy as np
import pytest
from core_cases import opened
from oracles import build
from random_problems import bilinear_model

import dpme
from dpme.frontends.lowered import lower
from dpme.methods.tree.relaxations.envelopes import Envelopes
from dpme.model.ranges import basic_ranges
from dpme.recourse.sweep import Query


@pytest.mark.parametrize("seed", range(8))
def test_mccormicks_recourse_is_never_above_the_true_one_and_meets_it_at_corners(seed):
    first, second = bilinear_model(seed)
    second["w"] = 0 * second["w"]
    second["h_lo"], second["h_hi"] = second["h_lo"] - 30, second["h_hi"] + 30
    recourse, box = opened(build((first, second)))[0], (first["x_lo"], first["x_hi"])
    relaxed, rng = recourse.rewritten(Envelopes(box, box)), np.random.default_rng(seed)
    for place in rng.random((4, len(box[0]))):
        for share, is_exact in (place, False), (place.round(), True):
            query = Query(box[0] + share * (box[1] - box[0]))
            below, truth = relaxed.sweep(query).value, recourse.sweep(query).value
            assert below <= truth + 1e-6
            assert not is_exact or below == pytest.approx(truth, abs=1e-6)


def flow_dual(seed):
    """Potentials of four nodes, and the multipliers of nine arcs' capacities, which x reduces."""
    rng = np.random.default_rng(seed)
    ends = np.array([rng.choice(5, 2, replace=False) for _ in range(9)])
    differences = (np.eye(5)[ends[:, 0]] - np.eye(5)[ends[:, 1]])[:, :4]
    capacity, nothing = rng.uniform(1, 9, 9), np.zeros((9, 4))
    second = dpme.Scenarios(
        q=np.append(np.zeros(4), capacity),
        D=np.hstack([nothing, -np.diag(capacity)]),
        W=np.hstack([differences, np.diag(rng.choice([0.5, 1, 2], 9))]),
        h_lo=rng.normal(size=(3, 9)),
        y_lo=np.repeat([-np.inf, 0], [4, 9]),
    )
    return dpme.BilinearProblem(dpme.FirstStage(c=np.zeros(9), x_hi=1), second)


@pytest.mark.parametrize("seed", range(10))
def test_the_ranges_of_a_networks_dual_cut_off_no_optimum(seed):
    problem, box = flow_dual(seed), (np.zeros(9), np.ones(9))
    assert np.isfinite(basic_ranges(lower(problem).model.second, box).y_hi.columns()[4:]).all()
    recourse = opened(problem)[0]
    closed = recourse.rewritten(lambda second: basic_ranges(second, box))
    for x in np.random.default_rng(seed).random((4, 9)) ** 0.2:
        assert closed.sweep(Query(x)).value == pytest.approx(
            recourse.sweep(Query(x)).value, abs=1e-6
        )


def test_other_matrices_get_no_such_ranges():
    second = dpme.Scenarios(q=[1, 1], W=[[1, 2], [1, -1]], D=[[1, 1]], h_lo=1)
    plain = lower(dpme.BilinearProblem(dpme.FirstStage(c=[1]), second)).model.second
    assert basic_ranges(plain, (np.zeros(1), np.ones(1))) is plain
