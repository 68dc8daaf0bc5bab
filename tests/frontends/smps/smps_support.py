"""Helpers for the SMPS tests."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import dpme

STALL = Path(__file__).parents[2] / "smps" / "stall"
FILES = {kind: (STALL / f"stall.{kind}").read_text() for kind in ("cor", "tim", "sto")}


def write(folder, **texts):
    """Write the stall problem, with some of its files replaced by text or bytes."""
    for kind, text in (FILES | texts).items():
        (folder / f"stall.{kind}").write_bytes(text.encode() if isinstance(text, str) else text)
    return folder


def read(folder, **texts):
    return dpme.read_smps(write(folder, **texts))


def edited(kind, old, new):
    assert old in FILES[kind]
    return {kind: FILES[kind].replace(old, new)}


def core_with(*lines):
    """The core file, with further lines at its end, which is in BOUNDS."""
    return edited("cor", "ENDATA", "\n".join([*lines, "ENDATA"]))


def stoch(*lines):
    return {"sto": "\n".join(["STOCH STALL", *lines, "ENDATA\n"])}


def dense(problem):
    """All of an enumerated problem's numbers, each second-stage array with a scenario axis."""
    first, second = problem.first, problem.scenarios
    arrays = {name: getattr(first, name) for name in ("c", "a_lo", "a_hi", "x_lo", "x_hi")}
    arrays |= {"A": first.A.toarray(), "prob": second.prob, "offset": problem.offset}
    for name in "q", "h_lo", "h_hi", "y_lo", "y_hi", "T", "W":
        array = np.asarray(getattr(second, name))
        shape = array.shape[-2 if name in "TW" else -1 :]
        arrays[name] = np.broadcast_to(array, (len(second), *shape))
    return arrays


def assert_same(found, expected):
    for name, array in expected.items():
        np.testing.assert_allclose(found[name], array, rtol=1e-12, atol=1e-12, err_msg=name)


def optimum(problem):
    """HiGHS's value of a linear problem's deterministic equivalent."""
    first, second = problem.first, problem.scenarios
    every = range(len(second))

    def joined(head, field):
        return np.concatenate([head, *(field.at(s) for s in every)])

    linking = sp.vstack([second.T.at(s) for s in every])
    recourse = sp.block_diag([second.W.at(s) for s in every])
    rows = sp.block_array([[first.A, None], [linking, recourse]])
    result = milp(
        np.concatenate([first.c, *(second.prob[s] * second.q.at(s) for s in every)]),
        constraints=LinearConstraint(
            rows, joined(first.a_lo, second.h_lo), joined(first.a_hi, second.h_hi)
        ),
        integrality=np.append(first.integer, np.zeros(recourse.shape[1])),
        options={"mip_rel_gap": 1e-9},
        bounds=Bounds(joined(first.x_lo, second.y_lo), joined(first.x_hi, second.y_hi)),
    )
    assert result.success, result.message
    return problem.sign * (result.fun + problem.offset)
