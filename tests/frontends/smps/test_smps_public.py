"""Published problems, which belong to their authors and are kept beside the repository."""

import csv
from pathlib import Path

import numpy as np
import pytest
from smps_support import optimum

import dpme

COLLECTION = Path(__file__).resolve().parents[4] / "shared" / "smps"
INDEX = COLLECTION / "optima.csv"
ROWS = list(csv.DictReader(INDEX.read_text().splitlines())) if INDEX.exists() else []

pytestmark = pytest.mark.skipif(not ROWS, reason="the public SMPS problems are not in ../shared")


@pytest.mark.filterwarnings("ignore:prob sums to")
@pytest.mark.parametrize(
    "row", [pytest.param(row, id=row["name"]) for row in ROWS if float(row["scenarios"]) < 1000]
)
def test_the_deterministic_equivalent_has_the_published_optimum(row):
    problem = dpme.read_smps(COLLECTION / row["name"], relax_integers=row["name"] == "farmer")
    assert problem.scenario_count == int(row["scenarios"])
    assert optimum(problem) == pytest.approx(float(row["optimum"]), rel=1e-8)


@pytest.mark.parametrize(
    ("name", "whole", "relaxed"),
    [
        ("farmer", -108389.9994, -108527.4994),
        ("airlift_200", 281652.4762, 281516.7714),
        pytest.param("sslp_5_25_50", -127.7, -257.779957, marks=pytest.mark.slow),
    ],
)
def test_integers_of_the_first_stage_are_kept_or_relaxed(name, whole, relaxed):
    path = COLLECTION.parent / "integer" / "smps" / name
    assert optimum(dpme.read_smps(path)) == pytest.approx(whole, rel=1e-8)
    assert optimum(dpme.read_smps(path, relax_integers=True)) == pytest.approx(relaxed, rel=1e-8)


def test_a_million_scenarios_store_only_their_random_entries():
    second = dpme.read_smps(COLLECTION / "lands_1e6").scenarios
    assert second.h_lo.values.shape == (3, 1_000_000)
    assert second.h_hi.values.size == second.W.entries.values.size == second.q.values.size == 0
    assert len(np.unique(second.h_lo.values.T @ [1e6, 1e3, 1])) == 1_000_000


def test_a_trillion_scenarios_become_a_sampler():
    problem = dpme.read_smps(COLLECTION / "20term")
    assert problem.scenario_count is None
    assert len(problem.scenarios(np.random.default_rng(0), 100).h_lo.varying) == 40


@pytest.mark.slow
def test_a_large_sample_of_20term_needs_no_sweeps(capsys):
    """Its last interior-point iterates lose accuracy, so the best one must be kept."""
    term = dpme.read_smps(COLLECTION / "20term")
    draws = term.scenarios(np.random.default_rng(0), 1000)
    result = dpme.solve(dpme.BilinearProblem(term.first, draws, offset=term.offset), verbose=True)
    assert result.status == "converged" and "the bundle method" not in capsys.readouterr().out
    assert result.objective == pytest.approx(254_311, rel=3e-3)  # Linderoth, Shapiro and Wright's
