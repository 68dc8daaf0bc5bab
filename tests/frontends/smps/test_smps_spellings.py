"""One problem, saved and named in the ways that people and their tools do it."""

import bz2
import gzip
import lzma
import re
import textwrap

import pytest
from smps_support import FILES, STALL, assert_same, dense, edited, optimum, read, stoch, write

import dpme

SPELLINGS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "blank lines": lambda text: text.replace("\n", "  \n\n"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "single spaces": lambda text: re.sub(" +", " ", text),
    "no-break spaces": lambda text: text.replace("  ", " \xa0"),
    "flush left": lambda text: re.sub("(?m)^ +", "", text),
    "all indented": lambda text: textwrap.indent(text, "    "),
    "lower case": str.lower,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "stray bytes": lambda text: b"* caf\xe9 \x93\x85\xff\n" + text.encode(),
    "latin-1 names": lambda text: text.replace("SELL", "S\xc9LL").encode("latin-1"),
    "dos end mark": lambda text: text + "\x1a",
    "remarks after the end": lambda text: text + "Written in 1994.\n",
    "enddata": lambda text: text.replace("ENDATA", "ENDDATA"),
    "no title": lambda text: re.sub("(?m)^(NAME|TIME|STOCH).*\n", "", text),
    "star comments": lambda text: text.replace("\n", "  * 1 note\n"),
    "dollar comments": lambda text: re.sub(r"(\d)\n", r"\1  $a note\n", text),
    "dollar names": lambda text: text.replace("SPARE", "$PARE"),
    "fortran exponents": lambda text: re.sub(r"(\d)0\.0\b", r"+\1.D+01", text),
    "spaces in names": lambda text: (
        text.replace("BAKE", "B KE").replace("DEMAND", "DEM  1").replace("LATER", "DAY 2")
    ),
    "spaces in periods": lambda text: text.replace("NOW", "Stage 1").replace("LATER", "Stage 2"),
    "long periods in free columns": lambda text: re.sub(
        " +", " ", text.replace("LATER", "the day after")
    ),
    "a row that starts another's name": lambda text: text.replace("STOCK", "OV 2 ").replace(
        "OVEN", "OV  "
    ),
    "numbers as names": lambda text: text.replace("SELL", "1").replace("DEMAND", "2"),
    "keywords as names": lambda text: text.replace("SELL", "UP").replace("STOCK", "MARKER"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}
EXPLICIT_TIME = """TIME STALL
PERIODS EXPLICIT
    NOW
    LATER
ROWS
    DEMAND LATER
    OVEN NOW
    STOCK LATER
COLUMNS
    BAKE NOW
    SELL LATER
    SPARE LATER
ENDATA
"""
DEMANDS = (10, 0.3), (20, 0.45), (30, 0.25)
EDITS = {
    "no period column": edited("sto", "LATER", ""),
    "no period names": {"tim": re.sub("NOW|LATER", "", FILES["tim"])},
    "no distribution": edited("sto", "DISCRETE", ""),
    "objective in the time file": edited("tim", "OVEN", "COST"),
    "objective last": edited("tim", "OVEN", "COST")
    | {"cor": FILES["cor"].replace(" N  COST\n", "").replace("COLUMNS", " N  COST\nCOLUMNS")},
    "explicit time file": {"tim": EXPLICIT_TIME},
    "spaces in explicit periods": edited("sto", "LATER", "day  2")
    | {"tim": EXPLICIT_TIME.replace("NOW", "Day 1").replace("LATER", "Day 2")},
    "spaces in the periods of blocks": edited("tim", "LATER", "Day 2")
    | stoch("BLOCKS", *(f" BL B Day 2 {p}\n RHS DEMAND {d}" for d, p in DEMANDS)),
    "lower bounds on the scenarios' costs": stoch(
        "SCENARIOS", *(f" SC S{d} ROOT {p} LATER -1e3\n RHS DEMAND {d}" for d, p in DEMANDS)
    ),
    "lower bounds after periods with spaces": edited("tim", "LATER", "Day 2")
    | stoch("SCENARIOS", *(f" SC S{d} ROOT {p} Day 2 0\n RHS DEMAND {d}" for d, p in DEMANDS)),
    "case differs between files": {"sto": FILES["sto"].lower(), "tim": FILES["tim"].title()},
    "no rhs set name": edited("cor", "    RHS   ", "   "),
    "another rhs set name": edited("cor", "    RHS   ", "    B   "),
    "no bound set name": edited("cor", "BND", ""),
    "a column in two runs": edited("cor", "RHS\n", "    BAKE DEMAND 0\nRHS\n"),
    "huge bounds": edited("cor", "ENDATA", " UP BND SPARE 1e30\n UP BND BAKE Inf\nENDATA"),
    "minimise": edited("cor", "ROWS", "OBJSENSE\n    MIN\nROWS"),
}


@pytest.fixture(scope="module")
def stall():
    return dense(dpme.read_smps(STALL))


def test_the_plain_spelling_gives_the_known_optimum_and_names():
    problem = dpme.read_smps(str(STALL))
    assert optimum(problem) == pytest.approx(2 * 20 - 0.3 * (5 * 10 + 0.5 * 10) - 0.7 * 5 * 20)
    assert (problem._names.x, problem._names.y) == (("BAKE",), ("SELL", "SPARE"))
    assert problem._names.second_rows == ("STOCK", "DEMAND")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_does_not_change_the_problem(tmp_path, stall, name):
    texts = {kind: SPELLINGS[name](text) for kind, text in FILES.items()}
    assert_same(dense(read(tmp_path, **texts)), stall)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EDITS)
def test_optional_parts_do_not_change_the_problem(tmp_path, stall, name):
    assert_same(dense(read(tmp_path, **EDITS[name])), stall)


def test_an_explicit_time_file_allows_any_order_of_columns(tmp_path, stall):
    core = edited("cor", "COLUMNS\n", "COLUMNS\n    SELL OVEN 0\n")
    assert_same(dense(read(tmp_path, tim=EXPLICIT_TIME, **core)), stall)


def test_names_that_differ_only_in_case_stay_apart(tmp_path, stall):
    problem = read(tmp_path, **edited("cor", "SPARE", "sell"))
    assert problem._names.y == ("SELL", "sell")
    assert_same(dense(problem), stall)


@pytest.mark.parametrize(
    "names",
    [
        ("a.core", "a.time", "a.stoch"),
        ("A.COR", "A.TIM", "A.STO"),
        ("a.mps", "b.tim", "c.sto"),
        ("a.cor.gz", "a.tim.txt", "a.sto.bz2"),
    ],
)
def test_the_folder_and_each_file_lead_to_the_problem(tmp_path, stall, names):
    for name, text in zip(names, FILES.values(), strict=True):
        (tmp_path / name).write_text(text)
        (tmp_path / f"._{name}").write_bytes(b"\0\5")
    for name in ("", *names):
        assert_same(dense(dpme.read_smps(tmp_path / name)), stall)


def test_a_stoch_file_picks_its_partners_from_a_collection(tmp_path):
    write(tmp_path)
    (tmp_path / "stall-1.sto").write_text("STOCH\nINDEP\n RHS DEMAND 7 1\nENDATA")
    for other in "other.cor", "other.tim", "stall.mps":
        (tmp_path / other).write_text("never read")
    assert dpme.read_smps(tmp_path / "stall-1.sto").scenario_count == 1
    assert dpme.read_smps(tmp_path / "stall.cor").scenario_count == 3
    with pytest.raises(dpme.ModelError, match=r"several stoch files: stall-1\.sto, stall\.sto"):
        dpme.read_smps(tmp_path)
