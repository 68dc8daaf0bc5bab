"""Random problems, written as SMPS and read back."""

import itertools
import math
import warnings

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from smps_support import FILES, assert_same, dense, read

import dpme

N1, N, M1, M = 2, 5, 1, 4
TIME = f"TIME\nPERIODS\n C0 R0 ONE\n C{N1} R{M1} TWO\nENDATA\n"
# A program is a dictionary from the words that name an entry to its value.
RANDOM_PLACES = [
    *(f"C{j} R{i}" for j in range(N) for i in range(M1, M)),
    *(f"{name} R{i}" for name in ("RHS", "RNG") for i in range(M1, M)),
    *(f"C{j} OBJ" for j in range(N1, N)),
    *(f"{side} BND C{j}" for side in ("LO", "UP") for j in range(N1, N)),
]


def number_for(rng, place):
    sign = {"LO": -1, "UP": 1}.get(place[:2]) or rng.choice([-1, 1])
    return float(sign * rng.integers(1, 40) / 4)


def random_program(rng):
    first = [f"{name} R0" for name in ("C0", "C1", "RHS", "RNG")]
    first += ["RHS OBJ", "LO BND C0", "UP BND C1"]
    places = [place for place in first + RANDOM_PLACES if rng.random() < 0.6]
    return {place: number_for(rng, place) for place in [*places, *(f"C{j} OBJ" for j in range(N))]}


def mps(types, sense, program):
    lines = ["NAME", "OBJSENSE", f"    {sense}", "ROWS", " N OBJ"]
    lines += [f" {kind} R{i}" for i, kind in enumerate(types)]
    for section, starts in (
        ("COLUMNS", "C"),
        ("RHS", "RHS"),
        ("RANGES", "RNG"),
        ("BOUNDS", ("L", "U")),
    ):
        lines.append(section)
        lines += [
            f" {place} {program[place]}" for place in sorted(program) if place.startswith(starts)
        ]
    return "\n".join([*lines, "ENDATA\n"])


def random_source(rng, section, places, core, name):
    """The lines of one source, and its outcomes as (probability, changes to the core)."""
    mode = rng.choice(["REPLACE", "ADD", "MULTIPLY"])
    if any(place.startswith(("RNG", "UP", "LO")) for place in places):
        mode = "REPLACE"
    lines, outcomes = [f"{section} DISCRETE {mode}"], []
    for k, prob in enumerate(rng.dirichlet(np.ones(rng.integers(1, 4))).tolist()):
        parent = {"INDEP": -1, "BLOCKS": min(k - 1, 0), "SCENARIOS": rng.integers(-1, k)}[section]
        changes = {} if parent < 0 else dict(outcomes[parent][1])
        if section == "BLOCKS":
            lines.append(f" BL {name} TWO {prob}")
        elif section == "SCENARIOS":
            lines.append(f" SC S{k} {'ROOT' if parent < 0 else f'S{parent}'} {prob} TWO")
        for place in places:
            if section == "INDEP" or rng.random() < 0.7:
                value, base = number_for(rng, place), core.get(place, 0)
                lines.append(f" {place} {value}" + (f" TWO {prob}" if section == "INDEP" else ""))
                changes[place] = {"REPLACE": value, "ADD": base + value, "MULTIPLY": base * value}[
                    mode
                ]
        outcomes.append((prob, changes))
    return lines, outcomes


def as_highs_reads(path, text):
    """The arrays of one scenario's whole program, from an independent reader of MPS."""
    path.write_text(text)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    lp = highs.getLp()
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    packed = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = sp.csc_array(packed, shape=(M, N)).toarray()
    arrays = {"A": matrix[:M1, :N1], "T": matrix[M1:, :N1], "W": matrix[M1:, N1:]}
    for first, second, values, split in (
        ("c", "q", sign * np.array(lp.col_cost_), N1),
        ("x_lo", "y_lo", lp.col_lower_, N1),
        ("x_hi", "y_hi", lp.col_upper_, N1),
        ("a_lo", "h_lo", lp.row_lower_, M1),
        ("a_hi", "h_hi", lp.row_upper_, M1),
    ):
        arrays[first], arrays[second] = np.split(np.array(values), [split])
    return arrays | {"offset": sign * lp.offset_}


@pytest.mark.parametrize("seed", range(60))
def test_each_scenario_is_the_program_that_highs_reads(tmp_path, seed):
    rng = np.random.default_rng(seed)
    types, sense = rng.choice(list("LGE"), M), rng.choice(["MIN", "MAX"])
    core, places = random_program(rng), rng.permutation(RANDOM_PLACES).tolist()
    shares = [("INDEP", places[:1]), ("BLOCKS", places[1:4]), ("BLOCKS", places[4:6])]
    shares = [("SCENARIOS", places[:8])] if seed % 3 == 0 else shares
    sources = [random_source(rng, *share, core, f"B{k}") for k, share in enumerate(shares)]
    stoch = "\n".join(["STOCH", *(line for lines, _ in sources for line in lines), "ENDATA"])
    found = dense(read(tmp_path, cor=mps(types, sense, core), tim=TIME, sto=stoch))

    joint = list(itertools.product(*(outcomes for _, outcomes in sources)))
    assert found["prob"] == pytest.approx([math.prod(p for p, _ in parts) for parts in joint])
    for s, parts in enumerate(joint):
        program = core | {place: value for _, changes in parts for place, value in changes.items()}
        scenario = {
            name: found[name][s] for name in ("q", "h_lo", "h_hi", "y_lo", "y_hi", "T", "W")
        }
        assert_same(
            found | scenario, as_highs_reads(tmp_path / "one.mps", mps(types, sense, program))
        )


WORDS = sorted(
    {word for text in FILES.values() for word in text.split() if not word.islower()}
    | {"", "\n", "\n ", "BL", "SC", "ROOT", "FX", "MI", "RANGES", "BLOCKS", "SCENARIOS", "NORMAL"}
    | {"ADD", "OBJSENSE", "OBJNAME", "QUADOBJ", "'MARKER'", "0", "-1e30", "inf", "\xe9", "$"}
)
EDIT = st.tuples(st.sampled_from(list(FILES)), st.integers(0, 200), st.sampled_from(WORDS))


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(edits=st.lists(EDIT, min_size=1, max_size=3))
def test_a_damaged_file_is_read_or_refused_by_name_but_never_crashes(tmp_path_factory, edits):
    texts = dict(FILES)
    for kind, position, word in edits:
        lines = [line.split(" ") for line in texts[kind].splitlines() if line[:1] != "*"]
        filled = [(line, k) for line in lines for k in range(len(line)) if line[k]]
        line, k = filled[position % len(filled)]
        line[k] = word
        texts[kind] = "\n".join(" ".join(line) for line in lines)
    folder = tmp_path_factory.getbasetemp() / "damaged_smps"
    folder.mkdir(exist_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        try:
            problem = read(folder, **texts)
        except dpme.ModelError as error:
            assert "stall." in str(error)
        else:
            assert len(problem._names.x) == len(problem.first.c)
