"""Results under Pyomo's names, and errors that name the scenario and the component."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import gdp
from pyomo_cases import FIRST, newsvendor

import dpme

NAMES = ["d2", "d4", "d8"]


def shop(name):
    m = pyo.ConcreteModel()
    m.GOODS = pyo.Set(initialize=["tea", "rye bread"])
    m.x = pyo.Var(m.GOODS, bounds=(0, 10))
    m.sold = pyo.Var(m.GOODS, bounds=(0, float(name[1:])))
    m.shelf = pyo.Constraint(expr=sum(m.x.values()) <= 15)
    m.stock = pyo.Constraint(m.GOODS, rule=lambda m, good: m.sold[good] <= m.x[good])
    gain = 3 * m.sold["tea"] + 5 * m.sold["rye bread"] - sum(m.x.values())
    m.profit = pyo.Objective(expr=gain + float(name[1:]), sense=pyo.maximize)
    return m


def holding(m):
    m.x.set_values({"tea": 3, "rye bread": 5})
    return m


@pytest.fixture(scope="module")
def problem():
    return dpme.from_pyomo(shop, NAMES, first_variables=FIRST)


@pytest.mark.parametrize(
    "point",
    [
        lambda m: {m.x: [3, 5]},
        lambda m: {m.x: {"rye bread": 5, "tea": 3}},
        lambda m: {"x": {"rye bread": 5, "tea": 3}},
        lambda m: {m.x["rye bread"].name: 5, "x[tea]": 3},
        lambda m: pyo.ComponentMap([(m.x["rye bread"], 5), (m.x["tea"], 3)]),
        holding,
    ],
)
def test_evaluate_takes_pyomos_variables_and_constraints(problem, point):
    m = shop("d0")
    at = dpme.evaluate(problem, point(m))
    sold = np.array([[2, 2], [3, 4], [3, 5]])
    assert at.value(m.sold) == pytest.approx(sold, abs=1e-6)
    assert at.value("sold") == pytest.approx(at.y)
    assert at.value(m.sold["tea"]) == pytest.approx(sold[:, 0], abs=1e-6)
    assert at.value(m.x).tolist() == [[3, 5]] * 3
    assert at.dual(m.stock) == pytest.approx(np.array([[0, 0], [3, 0], [3, 5]]), abs=1e-6)
    assert at.dual(m.stock["tea"]) == pytest.approx([0, 3, 3], abs=1e-6)


def test_a_table_has_pyomos_names_and_nothing_else(problem):
    frame = dpme.evaluate(problem, [3, 5]).to_frame()
    assert list(frame.index) == NAMES
    assert list(frame) == ["prob", "outcome", "sold[tea]", "sold[rye bread]"]


def test_a_result_loads_the_first_stage(problem):
    problem.load_into(m := shop("d4"), dpme.solve(problem))
    assert m.x["rye bread"].value == pytest.approx(8, rel=1e-5)
    assert m.sold["tea"].value is None


def test_a_sample_and_a_saved_copy_keep_the_names(problem, tmp_path):
    m, drawn = shop("d2"), problem.sample(20)
    drawn.load_into(m, dpme.evaluate(drawn, {m.x: 3}), "d2")
    assert m.sold["tea"].value == pytest.approx(2)
    problem.save(tmp_path / "p.npz")
    frame = dpme.evaluate(dpme.load(tmp_path / "p.npz"), [3, 5]).to_frame()
    assert frame.loc["d4", "sold[tea]"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p, at, m: at.dual(m.shelf), "shelf is a constraint of the first stage"),
        (lambda p, at, m: at.value("sold[tee]"), r"Did you mean sold\[tea\]"),
        (lambda p, at, m: at.value(m.sold["tea"] + 1), "not a Pyomo variable"),
        (lambda p, at, m: dpme.evaluate(p, m), r"x\[tea\] has no value"),
        (lambda p, at, m: dpme.evaluate(p, {m.x: [1, 2, 3]}), "x has shape"),
        (lambda p, at, m: p.load_into(m, at, "d5"), "one of the names: d2, d4, d8"),
        (lambda p, at, m: p.load_into(m, dpme.solve(p), "d2"), "only the first stage"),
        (lambda p, at, m: p.load_into(newsvendor("d2"), at, "d2"), r"no variable x\[tea\]"),
    ],
)
def test_mistakes_after_a_solve_are_explained(problem, mistake, message):
    with pytest.raises(dpme.ModelError, match=message):
        mistake(problem, dpme.evaluate(problem, [3, 5]), shop("d2"))


@pytest.mark.parametrize(
    "first",
    ["x", lambda m: [m.x], lambda m: m.x[:], lambda m: m.x.values(), shop("d1").x, ["x[*]"]],
)
def test_the_first_stage_may_be_named_in_several_ways(problem, first):
    assert dpme.from_pyomo(shop, NAMES, first_variables=first)._names == problem._names


def test_a_keyword_that_the_creator_has_goes_to_it():
    def creator(name, risk=0):
        return newsvendor(name, lambda m, _: m.x.setub(risk))

    problem = dpme.from_pyomo(creator, NAMES, first_variables=FIRST, risk=3)
    assert (problem.first.x_hi.tolist(), problem.risk) == ([3], None)


def add(name, make):
    return lambda m: m.add_component(name, make(m))


def pay(term):
    return lambda m: m.cost.set_value(m.cost.expr + term(m))


def unset(m):
    m.rate = pyo.Param(mutable=True)
    m.stock.set_value(m.sold <= m.rate * m.x)


def special_ordered_set(m):
    m.z = pyo.Var([1, 2], bounds=(0, 1))
    m.either = pyo.SOSConstraint(var=m.z, sos=1)


def disjunction(m):
    m.choice = gdp.Disjunction(expr=[[m.x <= 1], [m.x >= 9]])


OTHER = newsvendor("d1")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (add("bent", lambda m: pyo.Constraint(expr=m.x * m.sold <= 9)), r"bent .*x\*sold"),
        (add("far", lambda m: pyo.Constraint(expr=OTHER.x <= m.x)), "far .*not a variable of"),
        (add("other", lambda m: pyo.Objective(expr=m.x)), "cost and other"),
        (pay(lambda m: pyo.exp(m.sold)), r"cost .*exp\(sold\)"),
        (pay(lambda m: m.x * m.sold**2), "cost has the term"),
        (pay(lambda m: -(m.sold**2)), "not convex .* sold"),
        (pay(lambda m: np.nan * m.sold), "coefficient of sold is nan"),
        (lambda m: m.stock.set_value(m.sold <= np.inf * m.x), "stock"),
        (lambda m: m.cost.set_sense(pyo.maximize), "maximised"),
        (lambda m: m.x.fix(11), "disagree about the first-stage variable x"),
        (lambda m: setattr(m.x, "domain", pyo.Integers), "x is an integer"),
        (lambda m: setattr(m.sold, "domain", pyo.RangeSet(0, 8, 2)), "sold .*domain"),
        (lambda m: m.sold.fix(), "sold .*no value"),
        (lambda m: m.sold.setub(-1), "sold has bounds"),
        (lambda m: m.del_component("x"), "names x, but"),
        (lambda m: setattr(m, "_mpisppy_probability", 0.9), "no _mpisppy_probability"),
        (lambda m: setattr(m, "_mpisppy_probability", -1), "not a probability"),
        (unset, "stock .*rate"),
        (special_ordered_set, "either is a SOSConstraint"),
        (disjunction, "choice.* is a Disjunct"),
    ],
)
def test_a_fault_is_told_with_its_scenario_and_component(fault, message):
    def change(m, name):
        if name == "d4":
            fault(m)

    with pytest.raises(dpme.ModelError, match=message) as caught:
        dpme.from_pyomo(newsvendor, NAMES, first_variables=FIRST, change=change)
    assert "scenario d4" in str(caught.value)


def test_scenarios_must_have_the_same_first_stage_variables():
    def first(m):
        return [m.x, m.sold] if m.demand.ub == 8 else [m.x]

    with pytest.raises(dpme.ModelError, match="sold in scenario d8, but not in scenario d2"):
        dpme.from_pyomo(newsvendor, NAMES, first_variables=first)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"first_variables": None}, "does not say which variables are first-stage"),
        ({"first_variables": []}, "no variables"),
        ({"first_variables": [3]}, "holds 3"),
        ({"names": "d2"}, "must list"),
        ({"names": []}, "must list"),
        ({"names": ["d2", "d2"]}, "'d2' 2 times"),
        ({"prob": [0.5, 0.5]}, "3 names"),
        ({"prob": {"d2": 1}}, "no entry for scenario d4"),
        ({"prob": [1, 1, -1]}, "scenario d8"),
        ({"scenario_creator": OTHER}, "must be a function"),
        ({"scenario_creator": lambda name: None}, "not NoneType"),
        ({"scenario_creator": lambda name: pyo.AbstractModel()}, "abstract"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    usual = {"scenario_creator": newsvendor, "names": NAMES, "first_variables": FIRST}
    with pytest.raises(dpme.ModelError, match=message):
        dpme.from_pyomo(**usual | arguments)


def test_the_creators_own_error_is_kept_and_told_its_scenario():
    with pytest.raises(ValueError, match=r"(?s)could not convert.*scenario dry"):
        dpme.from_pyomo(newsvendor, ["d2", "dry"], first_variables=FIRST)
