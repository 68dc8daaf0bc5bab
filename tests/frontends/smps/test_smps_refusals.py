"""Files that cannot be read as meant are refused, with the file, the line and the cause."""

import gzip

import pytest
from smps_support import FILES, core_with, edited, read, stoch, write

import dpme

REFUSALS = [
    (core_with(" SC BND BAKE 4"), "cor, line 19: semi-continuous"),
    (core_with("SOS", " S1 SOS"), "cor, line 19: the section 'SOS' is unknown"),
    (core_with("QSECTION OVEN", " BAKE BAKE 1"), "cor, line 19: quadratic constraints"),
    (core_with("QMATRIX", " SELL SPARE 1"), "cor, line 20: QMATRIX is not symmetric"),
    (core_with("QUADOBJ", " SELL BAKE 1", " BAKE SELL 1"), "cor, line 21: .* twice"),
    (core_with("QUADOBJ", " BAKE BAKE -1"), "cor: P is not positive semidefinite"),
    (core_with("QUADOBJ", " SELL SELL -1"), "cor: Q is not positive semidefinite"),
    (core_with("ENDATA", "QUADOBJ", " BAKE BAKE 1"), "cor, line 20: QUADOBJ comes after ENDATA"),
    (core_with(" LO BND SELL 41"), "cor, line 18: the bounds of SELL cross"),
    (core_with(" UP BND SOLD 1"), "cor, line 19: there is no column named 'SOLD'"),
    (core_with(" XX BND SELL 1"), "cor, line 19: expected a bound type"),
    (edited("cor", "2.0", "2,0"), "cor, line 10: '2,0' is not a number. Write decimals"),
    (edited("cor", "2.0", "nan"), "cor, line 10: 'nan' is not a number"),
    (edited("cor", "2.0", "1e999"), "cor, line 10: '1e999' is infinite"),
    (edited("cor", "2.0", ""), "cor, line 10: expected a column"),
    (edited("cor", "RHS\n", "    Z  COST   STOCK 1\n Z DEMAND 1\nRHS\n"), "cor, line 15: expected"),
    (edited("cor", "SELL      DEMAND", "SELL COST"), "cor, line 13: .* already given on line 12"),
    (edited("cor", "SELL      DEMAND", "SELL OVEN"), "cor, line 13: .* first-stage row OVEN"),
    (edited("cor", "L  DEMAND", "L  OVEN"), "cor, line 8: row OVEN is declared twice"),
    (edited("cor", "N  COST", "L  COST"), "cor has no objective"),
    (edited("cor", "ROWS", "OBJSENSE\n UP\nROWS"), "cor, line 5: expected MIN or MAX"),
    (edited("tim", "ENDATA", " SPARE DEMAND LAST\nENDATA"), "tim, line 5: .* 3 stages"),
    (edited("tim", "    SELL", "* SELL"), "tim, line 3: PERIODS must list two stages"),
    (edited("tim", "SELL", "BAKE"), "tim, line 4: the second stage must start after"),
    (edited("tim", "STOCK", "STACK"), "tim, line 4: there is no row named 'STACK'"),
    ({"tim": "PERIODS\n A\n B\nROWS\n OVEN A\nENDATA"}, "tim gives no period for STOCK"),
    (edited("sto", "RHS ", "SOLD"), "sto, line 3: 'SOLD' is neither a column"),
    (edited("sto", "DEMAND", "OVEN"), "sto, line 3: .* belongs to the first stage"),
    (edited("sto", "0.45", "0.2"), "sto, line 3: the probabilities of .* DEMAND sum to 0.75"),
    (edited("sto", "0.45", "-0.45"), "sto, line 4: the probability is -0.45"),
    (edited("sto", "0.45", ""), "sto, line 4: 'LATER' is not a number"),
    (edited("sto", "LATER     0.25", "LAST 0.25"), "sto, line 5: its period is neither"),
    (edited("sto", "0           LATER", " 000"), "sto, line 3: there is a number, 000"),
    (edited("sto", "DISCRETE", "GAMMA"), "sto, line 2: INDEP GAMMA is not supported"),
    (stoch("BLOCKS MVNORMAL"), "sto, line 2: BLOCKS MVNORMAL is not supported"),
    (stoch("CHANCE", " G CC DEMAND 0.9"), "sto, line 2: the section 'CHANCE' is unknown"),
    (stoch("BLOCKS", " RHS DEMAND 1"), "sto, line 3: expected a line that starts with BL"),
    (stoch("BLOCKS", " BL B 1", " RHS STOCK 1 STOCK 2"), "sto, line 4: .* twice"),
    (stoch("SCENARIOS", " SC A B 1"), "sto, line 3: there is no earlier scenario named 'B'"),
    (stoch("SCENARIOS", " SC A ROOT 0.5", " SC A ROOT 0.5"), "sto, line 4: .* declared twice"),
    (stoch("INDEP NORMAL", " RHS DEMAND 1 -1"), "sto, line 3: the variance is -1"),
    (stoch("INDEP UNIFORM", " RHS DEMAND 2 1"), "sto, line 3: the interval from 2 to 1 is empty"),
    (stoch("INDEP UNIFORM", *[" RHS STOCK 1 2"] * 2), "sto, line 4: .* distribution, from line 3"),
    (stoch("INDEP ADD", " UP BND SPARE 1 1"), "sto, line 3: ADD needs a finite value"),
    (stoch("INDEP", " BND SELL 1 1"), "sto, line 3: a random bound needs its type"),
    (stoch("INDEP", " SELL BND 1 1"), "sto, line 3: .* start the line with 'UP BND SELL'"),
    (stoch("BLOCKS", " BL B 1", " SELL BND 1"), "sto, line 4: .* 'UP BND SELL'"),
    (stoch("SCENARIOS", " SC A ROOT 1 LATER soon"), "sto, line 3: expected SC"),
    ({"cor": "\\* stall *\\\nmin\nc: 2 BAKE\ns.t.\no: BAKE <= 5\nend"}, "cor is in LP format"),
    ({"cor": "Maximize\n BAKE\nSubject To\n BAKE <= 5\nEnd"}, "cor is in LP format"),
    (stoch("INDEP", " LO SELL 1 .5", " LO SELL 41 .5"), "sto: .* SELL cross in scenario 1"),
    (stoch("INDEP UNIFORM", " LO SELL 50 60"), "sto: the bounds of SELL cross"),
    (
        edited("cor", "BOUNDS", " B OVEN 1\nBOUNDS") | edited("sto", "RHS", "B"),
        "sto, line 3: the RHS set B is not used: it repeats an entry of RHS",
    ),
    (edited("cor", "SPARE", "RHS"), "sto, line 3: RHS is the name of a column and the RHS set"),
    ({"sto": ""}, "sto is empty"),
    ({"sto": gzip.compress(FILES["sto"].encode())[:-9]}, "sto: the compressed data is damaged"),
]


@pytest.mark.parametrize(("texts", "message"), REFUSALS, ids=[case[1] for case in REFUSALS])
def test_the_message_names_the_place_and_the_cause(tmp_path, texts, message):
    with pytest.raises(dpme.ModelError, match=rf"stall\.{message}"):
        read(tmp_path, **texts)


@pytest.mark.parametrize("kind", FILES)
def test_a_file_cut_short_anywhere_is_refused(tmp_path, kind):
    for length in range(0, len(FILES[kind].rstrip()), 3):
        with pytest.raises(dpme.ModelError, match=rf"stall\.{kind}"):
            read(tmp_path, **{kind: FILES[kind][:length]})


def test_an_error_among_names_with_spaces_points_at_the_real_fault(tmp_path):
    core = FILES["cor"].replace("OVEN", "OV N").replace("40.0", "4o.0")
    with pytest.raises(dpme.ModelError, match=r"line 18: '4o\.0' is not a number"):
        read(tmp_path, cor=core)


def test_missing_and_misnamed_files_are_named(tmp_path):
    (write(tmp_path) / "stall.tim").rename(tmp_path / "stall.dat")
    for name, message in (
        ("", "has no time file"),
        ("stall.dat", "stall.dat is not named like an SMPS file"),
        ("absent.cor", "Cannot read .*absent.cor"),
    ):
        with pytest.raises(dpme.ModelError, match=message):
            dpme.read_smps(tmp_path / name)
