import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from core_cases import every_term, newsvendor, sales
from oracles import build, objective_at

import dpme
from dpme.support import memory

INF, NAN = np.inf, np.nan
X = np.array([0.3, 0.5, 0.2])
MATRICES = ("W", "T", "D", "Q")


def test_only_c_q_and_w_are_required():
    problem = dpme.BilinearProblem(dpme.FirstStage(c=[1, 2]), dpme.Scenarios(q=[3], W=[[1]]))
    first, s = problem.first, problem.scenarios
    assert (first.x_lo.tolist(), first.x_hi.tolist()) == ([0, 0], [INF, INF])
    assert (first.A.shape, first.P.nnz) == ((0, 2), 0)
    defaults = {"h_lo": [-INF], "h_hi": [INF], "y_lo": [0], "y_hi": [INF], "w0": [1], "prob": [1]}
    defaults |= {"T": [[0, 0]], "D": [[0], [0]], "Q": [[0]], "w": [0, 0]}
    assert {name: np.asarray(getattr(s, name)).tolist() for name in defaults} == defaults
    result = dpme.solve(problem)
    assert (result.status, result.objective) == ("converged", pytest.approx(0, abs=1e-8))


def test_first_stage_rows_are_free_by_default():
    first = dpme.FirstStage(c=[1], A=[[1]])
    assert (first.a_lo[0], first.a_hi[0]) == (-INF, INF)


def test_scenarios_are_equally_likely_by_default():
    assert sales([1, 2, 3, 4]).prob.tolist() == [0.25] * 4


def test_every_array_reads_back_as_it_was_given():
    given = every_term()[1]
    s = dpme.Scenarios(**given)
    for name, array in given.items():
        np.testing.assert_allclose(np.reshape(np.asarray(getattr(s, name)), array.shape), array)


def test_changing_an_input_afterwards_does_not_change_the_problem():
    model = every_term()
    problem = build(model)
    before = dpme.evaluate(problem, X).objective
    for array in (*model[0].values(), *model[1].values()):
        array += 1
    assert dpme.evaluate(problem, X).objective == before


SHARED_SPELLINGS = {
    "shared": lambda name, array: array[0],
    "nested lists": lambda name, array: array[0].tolist(),
    "broadcast": lambda name, array: np.broadcast_to(array[0], array.shape),
    "repeated": lambda name, array: array,
    "sparse array": lambda name, array: sp.csr_array(array[0]) if name in MATRICES else array,
    "sparse matrix": lambda name, array: sp.coo_matrix(array[0]) if name in MATRICES else array,
}


@pytest.mark.parametrize("spell", SHARED_SPELLINGS.values(), ids=SHARED_SPELLINGS)
def test_shared_data_means_the_same_in_every_spelling_and_is_stored_once(spell):
    first, s = every_term(count=3)
    shared = {k: np.repeat(v[:1], 3, axis=0) for k, v in s.items() if k not in ("q", "prob")}
    problem = build((first, s | {name: spell(name, array) for name, array in shared.items()}))
    expected = objective_at((first, s | shared), X)
    assert dpme.evaluate(problem, X).objective == pytest.approx(expected, rel=1e-7)
    for name in shared:
        field = getattr(problem.scenarios, name)
        assert getattr(field, "entries", field).values.size == 0


@pytest.mark.parametrize(
    "spell",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        sp.coo_array,
        lambda stack: [sp.csc_array(matrix) for matrix in stack],
        lambda stack: [sp.csr_array(stack[0]), *stack[1:]],
    ],
    ids=["nested lists", "column order", "3-d sparse", "list of sparse", "sparse and dense"],
)
def test_random_matrices_mean_the_same_in_every_spelling(spell):
    first, s = every_term(count=3)
    s["T"][0, 0, 0] = s["T"][1, 1, 2] = s["D"][2] = 0  # The patterns differ.
    sparse = {name: sp.csr_array(first[name]) for name in "AP"}
    problem = build((first | sparse, s | {name: spell(s[name]) for name in MATRICES}))
    assert dpme.evaluate(problem, X).objective == pytest.approx(objective_at((first, s), X))


def test_only_the_entries_that_vary_are_stored_for_each_scenario():
    W = np.ones((1000, 6, 7))
    W[:, 2, 3] = np.arange(1000)
    assert dpme.Scenarios(q=np.ones(7), W=W).W.entries.values.size == 1000


def test_repeated_sparse_entries_are_summed():
    W = sp.coo_array(([1.0, 2.0], ([0, 0], [1, 1])), shape=(1, 2))
    assert np.asarray(dpme.Scenarios(q=[1, 1], W=W).W).tolist() == [[0, 3]]


def test_a_triangular_hessian_stands_for_its_quadratic_form():
    first, s = every_term(count=2)
    upper = [np.triu(H) + np.triu(H, 1) for H in (first["P"], s["Q"])]
    problem = build((first | {"P": upper[0]}, s | {"Q": upper[1]}))
    assert dpme.evaluate(problem, X).objective == pytest.approx(objective_at((first, s), X))


def test_bounds_of_1e20_are_infinite():
    first = dpme.FirstStage(c=[1, 1], x_lo=[-1e20, -9e19], x_hi=[1e30, 9e19])
    assert (first.x_lo.tolist(), first.x_hi.tolist()) == ([-INF, -9e19], [INF, 9e19])
    assert np.asarray(sales([5, 1e20]).y_hi).tolist() == [[5], [INF]]


def test_offset_and_sign_change_only_the_reported_value():
    plain = dpme.solve(newsvendor(sales([10, 30])))
    moved = dpme.solve(newsvendor(sales([10, 30]), offset=7, sign=-1))
    assert (plain.objective, moved.objective) == pytest.approx((-50, 43))
    assert moved.x == pytest.approx([30])


def stages(model):
    return {name: stage for stage in model for name in stage}


@pytest.mark.parametrize(
    ("name", "index", "value", "message"),
    [
        ("c", 1, NAN, r"c\[1\] is NaN"),
        ("c", 2, INF, r"c\[2\] is inf"),
        ("A", (0, 2), NAN, r"A\[0, 2\] is NaN"),
        ("P", (1, 1), NAN, r"P\[1, 1\] is NaN"),
        ("a_lo", 0, NAN, r"a_lo\[0\] is NaN"),
        ("x_hi", 2, NAN, r"x_hi\[2\] is NaN"),
        ("x_lo", 1, 1e20, r"x_lo\[1\] is inf"),
        ("q", (7, 2), NAN, r"q\[2\] is NaN in scenario 7"),
        ("q", (0, 2), NAN, r"q\[2\] is NaN in scenario 0"),
        ("W", (3, 1, 2), INF, r"W\[1, 2\] is inf in scenario 3"),
        ("T", (4, 0, 1), NAN, r"T\[0, 1\] is NaN in scenario 4"),
        ("D", (5, 2, 3), NAN, r"D\[2, 3\] is NaN in scenario 5"),
        ("Q", (6, 1, 0), NAN, r"Q\[1, 0\] is NaN in scenario 6"),
        ("w", (8, 1), NAN, r"w\[1\] is NaN in scenario 8"),
        ("w0", 9, NAN, r"w0.* is NaN in scenario 9"),
        ("h_lo", (2, 1), NAN, r"h_lo\[1\] is NaN in scenario 2"),
        ("y_hi", (2, 3), -INF, r"y_hi\[3\] is -inf in scenario 2"),
        ("prob", 4, NAN, "prob is nan in scenario 4"),
        ("prob", 4, -0.01, "prob is -0.01 in scenario 4"),
        ("x_lo", 1, 3, r"cross: x_lo\[1\] = 3 is above x_hi\[1\] = 1"),
        ("a_lo", 0, 3, r"cross: a_lo\[0\] = 3 is above a_hi\[0\] = 2.5"),
        ("h_lo", (11, 1), 9, r"cross in scenario 11: h_lo\[1\] = 9 is above h_hi\[1\]"),
        ("y_hi", (5, 3), -9, r"cross in scenario 5: y_lo\[3\].* y_hi\[3\] = -9"),
        ("P", (0, 0), -1e-3, "P is not positive semidefinite"),
        ("P", (0, 1), 10, "P is not positive semidefinite"),
        ("Q", (10, 2, 3), 50, "Q is not positive semidefinite in scenario 10"),
    ],
)
def test_a_bad_entry_is_named_with_its_place(name, index, value, message):
    model = every_term()
    stages(model)[name][name][index] = value
    with pytest.raises(dpme.ModelError, match=message):
        build(model)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("c", [], "c is empty"),
        ("q", [], "q is empty"),
        ("c", np.ones((2, 3)), r"c has shape \(2, 3\).*no scenario axis"),
        ("A", np.ones((1, 4)), r"A has shape \(1, 4\).* 3 columns"),
        ("P", np.eye(2), r"P has shape \(2, 2\).* 3 rows"),
        ("x_hi", np.ones(2), r"x_hi has shape \(2,\), but \(3,\)"),
        ("a_hi", np.ones(2), r"a_hi has shape \(2,\), but \(1,\)"),
        ("W", np.ones((2, 5)), r"W has shape \(2, 5\).* 4 columns"),
        ("W", np.ones(4), r"W has shape \(4,\), but a matrix"),
        ("W", [sp.eye_array(2, 4), sp.eye_array(3, 4)], r"W has shape \(3, 4\) in scenario 1"),
        ("T", np.ones((3, 3)), r"T has shape \(3, 3\).* 2 rows"),
        ("T", np.ones((2, 5)), "T has 5 columns, but x has 3"),
        ("D", np.ones((2, 4)), "D has 2 rows, but x has 3"),
        ("w", np.ones(2), "w has 2 entries, but x has 3"),
        ("w0", np.ones((12, 2)), r"w0 has shape \(12, 2\)"),
        ("h_hi", np.ones(12), r"h_hi has shape \(12,\), but \(2,\)"),
        ("q", np.ones((5, 4)), "disagree on the number of scenarios: q has 5, W has 12"),
        ("q", np.ones((0, 4)), "q has a scenario axis of length 0"),
        ("prob", [0.5, 0.5], "disagree on the number of scenarios.*prob has 2"),
        ("prob", np.ones((12, 1)) / 12, r"prob has shape \(12, 1\)"),
        ("q", [[1, 2], [3]], "q must be a regular array"),
        ("q", ["a"] * 4, "q must be a regular array"),
        ("c", np.ones(3) * 1j, "c must be a regular array of real numbers"),
        ("c", np.ma.masked_less([1, 2, 3], 2), "c has masked entries"),
    ],
)
def test_a_bad_array_is_named(name, value, message):
    model = every_term()
    stages(model)[name][name] = value
    with pytest.raises(dpme.ModelError, match=message):
        build(model)


def test_a_negative_upper_bound_recalls_the_default_lower_one():
    with pytest.raises(dpme.ModelError, match="default to 0"):
        dpme.FirstStage(c=[1], x_hi=-1)


def test_definiteness_is_judged_whatever_the_units():
    units = np.outer([1e-6, 1e6], [1e-6, 1e6])
    assert dpme.FirstStage(c=[0, 0], P=np.ones((2, 2)) * units).P.nnz == 4
    with pytest.raises(dpme.ModelError, match="P is not positive semidefinite"):
        dpme.FirstStage(c=[0, 0], P=np.array([[1, 1.001], [1.001, 1]]) * units)


def costing_one(prob):
    scenarios = dpme.Scenarios(q=[1], W=[[1]], h_lo=1, prob=prob)
    return dpme.BilinearProblem(dpme.FirstStage(c=[0]), scenarios)


def test_probabilities_off_by_rounding_pass_in_silence():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        costing_one([0.3333333] * 3)
    assert not heard


def test_probabilities_slightly_off_warn_and_are_used_as_given():
    with pytest.warns(UserWarning, match="sums to 0.99,"):
        problem = costing_one([0.33] * 3)
    assert dpme.evaluate(problem, [0]).objective == pytest.approx(0.99)


@pytest.mark.parametrize("total", [0.94, 1.06])
def test_probabilities_far_off_are_refused_with_their_sum(total):
    with pytest.raises(dpme.ModelError, match=f"sums to {total}"):
        costing_one([total / 2] * 2)


def test_data_too_large_for_memory_is_refused_with_an_estimate():
    with pytest.raises(dpme.ModelError, match=r"q, with 1,000,000,000,000 scenarios.* GB"):
        dpme.Scenarios(q=np.broadcast_to([1.0], (10**12, 1)), W=[[1]])


def test_the_memory_limit_is_what_is_available(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    with pytest.raises(dpme.ModelError, match=r"need about 0\.6 GB of memory, and 0\.1 GB"):
        dpme.families.power_planning(10**6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"first": [1]}, "first must be a dpme.FirstStage"),
        ({"scenarios": {}}, "scenarios must be a dpme.Scenarios or a sampler"),
        ({"start": [1, 2]}, r"start has shape \(2,\)"),
        ({"sign": 0}, "sign is 0"),
        ({"offset": NAN}, "offset is nan"),
        ({"share": 0}, "share is 0"),
    ],
)
def test_a_bad_argument_of_the_problem_is_named(arguments, message):
    usual = {"first": dpme.FirstStage(c=[1]), "scenarios": sales([1])}
    with pytest.raises(dpme.ModelError, match=message):
        dpme.BilinearProblem(**usual | arguments)
