"""Which files of a folder make the problem, and which sets of a core are used."""

import itertools
import warnings

import highspy
import numpy as np
import pytest
from smps_support import FILES, STALL, assert_same, core_with, dense, read

import dpme

# It reads as a core without an error, as a deterministic equivalent can.
OTHER_CORE = FILES["cor"].replace("2.0", "3.0")


def lay_out(folder, names):
    """Write the stall's files under these names. A core marked with ! is another one."""
    for name in names.split():
        ending = name.rsplit(".")[-1].replace("mps", "cor")
        (folder / name.lstrip("!")).write_text(OTHER_CORE if name[0] == "!" else FILES[ending])


def assert_is_the_stall(path):
    assert_same(dense(dpme.read_smps(path)), dense(dpme.read_smps(STALL)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("names", "paths"),
    [
        ("a.cor a.tim a-2.sto !a-2.mps", ". a-2.sto a.tim a.cor"),
        ("a.cor a.tim a3.sto !a3.mps a5.sto !a5.mps", "a3.sto a5.sto"),
        ("a.mps a.tim a-2.sto !a-2.mps", ". a-2.sto a.tim a.mps"),
        ("model.cor stages.tim s.sto !s.mps", ". s.sto stages.tim"),
        ("a.cor a.tim a.sto !a.mps", ". a.sto a.tim"),
        ("!a.cor a.tim a.sto b.mps b.tim b.sto", "b.sto b.tim b.mps"),
        ("!a.cor a.tim a-2.cor a-2.tim a-2-6.sto !a-2-6.mps", "a-2-6.sto"),
    ],
)
def test_a_deterministic_equivalent_is_not_taken_for_the_core(tmp_path, names, paths):
    lay_out(tmp_path, names)
    for path in paths.split():
        assert_is_the_stall(tmp_path / path)


@pytest.mark.parametrize(
    ("names", "path", "warning"),
    [
        ("!a.cor a.tim a-2.sto a-2.mps", "a-2.mps", r"a-2\.mps is taken as the core, not a\.cor"),
        ("!a.mps a.tim a-2.sto a-2.mps", "a-2.mps", r"not a\.mps"),
        ("a.cor a-2.tim a-2.sto !a-2.mps", ".", r"a\.cor is taken as the core, not a-2\.mps"),
        ("!model.cor b.mps b.tim b.sto", ".", r"not model\.cor"),
        ("a.tim a-2.sto a-2.mps", ".", "no deterministic equivalent"),
    ],
)
def test_a_close_call_on_the_core_warns(tmp_path, names, path, warning):
    lay_out(tmp_path, names)
    with pytest.warns(UserWarning, match=warning):
        assert_is_the_stall(tmp_path / path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "listing",
    [
        "my data/b.mps\nmy data/c.tim\nmy data/d.sto\n",
        '\ufeff* a note\r\n"my data\\d.sto"\r\n\r\n my data\\b.mps \r\nmy data\\c.tim',
        "my data/b.mps\nstages\nmy data/d.sto",
    ],
)
def test_a_list_names_the_three_files(tmp_path, listing):
    (tmp_path / "my data").mkdir()
    lay_out(tmp_path / "my data", "!d.cor b.mps c.tim d.sto")
    (tmp_path / "stages").write_text(FILES["tim"])
    (tmp_path / "all.smps").write_bytes(listing.encode())
    assert_is_the_stall(tmp_path / "all.smps")
    assert_is_the_stall(tmp_path)


def test_a_folder_follows_its_list_unless_that_is_stale(tmp_path):
    lay_out(tmp_path, "!a.cor a.mps a.tim a.sto")
    (tmp_path / "a.smps").write_text("a.mps\na.tim\na.sto")
    assert_is_the_stall(tmp_path)
    (tmp_path / "a.mps").replace(tmp_path / "a.cor")
    assert_is_the_stall(tmp_path)


@pytest.mark.parametrize(
    ("listing", "message"),
    [
        ("a.cor\na.tim", "a.smps has 2 lines"),
        ("a.cor\na.tim\nb.sto", r"a.smps, line 3: cannot read .*b\.sto"),
        ("a.cor\na.sto\na.sto", "line 3: a.sto is a second stoch file"),
    ],
)
def test_a_bad_list_is_refused(tmp_path, listing, message):
    lay_out(tmp_path, "a.cor a.tim a.sto")
    (tmp_path / "a.smps").write_text(listing)
    with pytest.raises(dpme.ModelError, match=message):
        dpme.read_smps(tmp_path / "a.smps")


def test_the_advice_to_give_another_path_never_leads_to_another_refusal(tmp_path):
    def refusal(path):
        try:
            dpme.read_smps(path)
        except dpme.ModelError as error:
            return str(error)
        return ""

    advised = 0
    choices = ["a.cor", "a.cor b.cor"], ["a.tim", "a.tim b.tim"], ["s.sto", "a-1.sto s.sto"]
    for number, names in enumerate(itertools.product(*choices)):
        (folder := tmp_path / str(number)).mkdir()
        lay_out(folder, " ".join(names))
        for path in folder, *folder.iterdir():
            if "Give the path" in (message := refusal(path)):
                offered = message.split("files: ")[1].split(". ")[0].split(", ")
                assert not all(refusal(folder / name) for name in offered)
                advised += 1
    assert advised


def test_a_core_in_an_lp_file_is_pointed_out(tmp_path):
    lay_out(tmp_path, "a.tim a.sto")
    (tmp_path / "a.lp").write_text("min")
    with pytest.raises(dpme.ModelError, match=r"a\.lp is in LP format"):
        dpme.read_smps(tmp_path)


@pytest.mark.parametrize("seed", range(10))
def test_sets_that_share_no_entry_are_read_as_highs_reads_them(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def lines(*patterns):
        return [line.format(rng.integers(4), rng.integers(1, 9)) for line in patterns]

    rhs = lines(" R{} OVEN {}", " R{} STOCK {}")
    ranges = lines(" G{} OVEN {}", " G{} STOCK {}")
    bounds = lines(" LO B{} BAKE {}", " UP B{} BAKE 1{}", " LO B{} SELL -{}", " UP B{} SPARE {}")
    core = core_with(*bounds)["cor"].replace("OVEN      50.0", "")
    core = core.replace("BOUNDS", "\n".join([*rhs, "RANGES", *ranges, "BOUNDS"]))
    with warnings.catch_warnings(action="ignore"):
        found = dense(read(tmp_path, cor=core))
    (tmp_path / "core.mps").write_text(core)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "core.mps"))
    lp = highs.getLp()
    for first, second, expected in (
        ("x_lo", "y_lo", lp.col_lower_),
        ("x_hi", "y_hi", lp.col_upper_),
        ("a_lo", "h_lo", lp.row_lower_[:2]),
        ("a_hi", "h_hi", lp.row_upper_[:2]),
    ):
        assert [*found[first], *found[second][0]][: len(expected)] == list(expected)
