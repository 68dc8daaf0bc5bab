"""mpi-sppy's own creators, unchanged, against its own extensive form on HiGHS."""

import pyomo.environ as pyo
import pytest
from manual import blocks
from mpisppy.tests.examples import aircond, apl1p, farmer
from mpisppy.tests.examples.sizes import sizes
from mpisppy.utils import sputils
from pyomo_cases import newsvendor, on_highs

import dpme


def assert_as_its_extensive_form(creator, names, **kwargs):
    whole = sputils.create_EF(names, creator, kwargs, suppress_warnings=True)
    problem = dpme.from_pyomo(creator, names, **kwargs)
    result = dpme.solve(problem, threads=1)
    assert result.status == "converged"
    assert result.objective == pytest.approx(on_highs(whole), rel=1e-4)
    return problem, result


@pytest.mark.parametrize(
    "options", [{}, {"use_integer": True}, {"sense": pyo.maximize}, {"crops_multiplier": 3}]
)
def test_farmer(options):
    names = farmer.scenario_names_creator(12)
    assert_as_its_extensive_form(farmer.scenario_creator, names, **options)


def test_the_textbook_farmer_goes_by_pyomos_names():
    names = farmer.scenario_names_creator(3)
    problem, result = assert_as_its_extensive_form(farmer.scenario_creator, names, num_scens=3)
    acres = {"CORN0": 80, "SUGAR_BEETS0": 250, "WHEAT0": 170}
    expected = {f"DevotedAcreage[{crop}]": value for crop, value in acres.items()}
    assert problem.by_name(result) == pytest.approx(expected, rel=1e-5)
    land = farmer.scenario_creator(names[0]).ConstrainTotalAcreage
    assert result.dual(land) == pytest.approx(-275, rel=1e-5)  # Another acre goes to wheat.


def test_apl1p():
    assert_as_its_extensive_form(apl1p.scenario_creator, [f"scen{k}" for k in range(30)])


def test_sizes(tmp_path, monkeypatch):
    """Its package holds the model but not its data, so the creator is pointed at some."""
    (tmp_path / "SIZES3").mkdir()
    for number, demands in enumerate(["1 17 2 50 3 9", "1 25 2 75 3 12", "1 33 2 98 3 16"]):
        (tmp_path / "SIZES3" / f"Scenario{number}.dat").write_text(
            "param NumSizes := 3; param Capacity := 200; param UnitReductionCost := 0.08;\n"
            "param UnitProductionCosts := 1 0.75 2 0.8 3 1.1; param SetupCosts := 1 9 2 9 3 9;\n"
            "param DemandsFirstStage := 1 25 2 75 3 12;\n"
            f"param DemandsSecondStage := {demands};\n"
        )
    monkeypatch.setattr(sizes, "__file__", str(tmp_path / "sizes.py"))
    names = [f"Scenario{number}" for number in range(3)]
    assert_as_its_extensive_form(sizes.scenario_creator, names, scenario_count=3)


def test_probabilities_and_supplementary_variables_are_read():
    def change(m, name):
        m.early = pyo.Var(bounds=(0, 1))
        m.cost.expr += (5 - float(name[1:])) * m.early
        sputils.attach_root_node(m, m.x, [m.x], nonant_ef_suppl_list=[m.early])
        m._mpisppy_probability = {"d2": 0.7, "d8": 0.3}[name]

    problem, _ = assert_as_its_extensive_form(newsvendor, ["d2", "d8"], change=change)
    assert problem.scenarios.prob.tolist() == [0.7, 0.3]


def test_part_of_the_scenarios_is_rescaled_as_mpisppy_does():
    with pytest.warns(UserWarning, match="sum to 0.5"):
        assert_as_its_extensive_form(farmer.scenario_creator, ["s0", "s1", "s2"], num_scens=6)


def test_three_stages_are_refused():
    options = {"branching_factors": [2, 2], "start_seed": 0, "mu_dev": 0, "sigma_dev": 9}
    with pytest.raises(dpme.ModelError, match=r"scenario scen0.*ROOT_0.*3 stages"):
        dpme.from_pyomo(aircond.scenario_creator, ["scen0", "scen1"], **options)


def test_the_manuals_page_shows_what_it_prints(capsys):
    exec("\n".join(blocks("docs/pyomo.md")), {})
    assert capsys.readouterr().out == "".join(blocks("docs/pyomo.md", "text"))
