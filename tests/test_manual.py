"""The Python that a reader would paste. Some pages have tests of their own."""

import re
import subprocess
import sys

import pytest
from launcher import mpiexec
from manual import PAGES, ROOT, blocks
from test_public_names import ARGUMENTS, EXPORTED, MEMBERS

import dpme


def printed_by(page, capsys):
    exec("\n".join(blocks(page)), {})
    return capsys.readouterr().out


def test_every_page_with_python_has_a_test():
    pages = {page.stem for page in PAGES if blocks(page)} - {"README"}
    here = {"baselines", "clusters", "data", "errors", "methods"}
    assert pages == here | {"extending", "modelling", "pyomo", "results", "risk", "tutorial"}


def test_the_readme_shows_what_its_model_prints(capsys):
    assert printed_by("README.md", capsys) == blocks("README.md", "text")[0]


def test_both_schedules_in_the_methods_page_reach_one_objective(capsys):
    first, second = map(float, printed_by("docs/methods.md", capsys).split())
    assert first == pytest.approx(second, rel=1e-4)


def test_the_errors_page_quotes_the_real_message(capsys):
    assert "a feasible recourse in scenario 1, at row 0" in printed_by("docs/errors.md", capsys)


def test_the_data_page_puts_labels_in_one_order(capsys):
    matched, bought = printed_by("docs/data.md", capsys).splitlines()
    assert (matched, float(bought.strip("[]"))) == ("[0.7 0.2 0.1]", pytest.approx(60))


def test_the_baselines_page_converges():
    names = {}
    exec("\n".join(blocks("docs/baselines.md")), names)
    assert names["result"].status == "converged"


def test_the_clusters_page_solves_shares_on_two_ranks():
    command = [*mpiexec(), "-n", "2", sys.executable, "-c", blocks("docs/clusters.md")[0]]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.startswith("converged")


@pytest.mark.slow
def test_the_site_builds_without_a_warning_and_has_every_public_name(tmp_path):
    pytest.importorskip("sphinx")
    command = [sys.executable, "-m", "sphinx", "-qW", "-c", ROOT / "docs", ROOT, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "docs/reference.html").read_text(encoding="utf-8")
    entries = set(re.findall(r'<dt [^>]*id="dpme\.([\w.]+)"', page))
    members = {f"{name}.{each}" for name, own in MEMBERS.items() for each in own.split()}
    # Every method has the `name` and `run` of the protocol.
    members = {
        name for name in members if not re.match(r"(methods|baselines).*\.(name|run)$", name)
    }
    assert entries == {*EXPORTED, *members, "TwoStageProblem.risk"}  # an argument, too
    assert ">Type<" not in page, "Sphinx reads what precedes a colon in a field's line as its type"
    assert "gap_interval" in (tmp_path / "searchindex.js").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_docstring_mentions_every_argument(name):
    text = EXPORTED[name].__doc__ + (dpme.methods.DPME.__doc__ if "Sampled" in name else "")
    assert set(ARGUMENTS[name].split()) <= set(re.findall(r"\w+", text))


def test_every_link_in_the_manual_leads_to_a_file_and_a_heading():
    for page in PAGES:
        text = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name} links to {name}#{anchor}"
