"""Summaries of problems and results, and their pictures."""

import sys
from pathlib import Path
from xml.etree import ElementTree

import cvxpy as cp
import numpy as np
import pytest
from answer_cases import farmer, pricing, shop, uniform

import dpme

DEMANDS = [10.0, 20, 90]


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def rows(item):
    """The summary's table, read from its HTML, which must be well formed."""
    return {name.text: text.text for name, text in ElementTree.fromstring(item._repr_html_())}


def test_a_problem_lists_its_stages_sense_scenarios_and_shape():
    assert str(farmer()).splitlines() == [
        "sense         minimise the first stage + the mean of the second",
        "first stage   acres (3)",
        "second stage  bought (2), sold (4)",
        "scenarios     3, equally likely",
        "shape         convex",
        "recourse      linear",
    ]


@pytest.mark.parametrize(
    ("build", "row", "text"),
    [
        (lambda: pricing([60, 70]), "shape", "nonconvex: costs depend on price"),
        (lambda: shop(DEMANDS, integer=True).problem, "shape", "1 integer variable"),
        (lambda: shop(uniform).problem, "scenarios", "from a sampler"),
        (lambda: shop(DEMANDS, prob=[0.5, 0.3, 0.2]).problem, "scenarios", "unequal"),
        (lambda: farmer(True, risk=dpme.CVaR(0.95, 0.4)), "sense", "0.4 x the CVaR"),
        (lambda: dpme.families.power_planning(3), "shape", "nonconvex"),
        (
            lambda: dpme.read_smps(Path(__file__).parents[1] / "smps/stall"),
            "first stage",
            "BAKE",
        ),
    ],
)
def test_a_summary_says_what_the_model_is(build, row, text):
    assert text in rows(build())[row]


def test_an_infeasible_problem_still_prints():
    x, y = cp.Variable(), cp.Variable()
    stages = cp.Problem(cp.Minimize(x), [x >= 2, x <= 1]), cp.Problem(cp.Minimize(y), [y >= x])
    assert "cannot be met" in str(dpme.TwoStageProblem(*stages, {}))


def test_names_stay_text_in_a_notebook():
    name = "<b>a & b</b>"
    x, y = cp.Variable(name=name, bounds=[1, 2]), cp.Variable(name="y")
    stages = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(y), [y >= x])
    problem = dpme.TwoStageProblem(*stages, {})
    assert rows(problem)["first stage"] == name
    assert rows(dpme.solve(problem))["first stage"] == f"{name} = 1"


@pytest.mark.parametrize(("used", "last"), [(2, "all others 0"), (30, "and 34 more")])
def test_a_long_result_prints_in_a_few_lines(used, last):
    first = dpme.FirstStage(c=np.where(np.arange(40) < 40 - used, 1, -1), x_hi=5)
    result = dpme.solve(dpme.BilinearProblem(first, dpme.Scenarios(q=[1], W=[[1]])))
    shown = rows(result)["first stage"].splitlines()
    assert (shown[0], shown[-1]) == (f"x[{40 - used}] = 5", last)
    assert rows(result)["objective"] == str(-5 * used) and len(str(result).splitlines()) < 14


def test_a_results_plot_ends_at_its_objective_and_its_bound(ax):
    result = dpme.solve(pricing([60, 70]), "global")
    assert result.plot(ax) is ax
    ends = [line.get_xydata()[-1].tolist() for line in ax.lines]
    assert ends == [[result.seconds, result.objective], [result.seconds, result.bound]]


def test_a_result_with_no_history_and_no_bound_still_plots(ax):
    result = dpme.solve(pricing([60, 70]), "accelerated", time_limit=0)
    assert [line.get_ydata()[-1] for line in result.plot(ax).lines] == [result.objective]


@pytest.mark.parametrize("count", [4, 400])
def test_the_outcomes_plot_marks_the_mean_and_the_bad_tail(ax, count):
    demands = np.linspace(10, 90, count)
    dpme.evaluate(shop(demands, risk=dpme.CVaR(0.75)).problem, [100]).plot(ax)
    marks = [line.get_xdata()[0] for line in ax.lines]
    assert marks == pytest.approx([200, 4 * demands[: count // 4].mean()])


def test_a_plot_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(dpme.SolverUnavailableError, match=r"dpme\[plot\]"):
        dpme.evaluate(shop(DEMANDS).problem, [20]).plot()
