"""How expressions and their entries appear in messages."""

import itertools
import re
from typing import Any

import numpy as np

_LONGEST = 160
_CLASS_NAME = re.compile("Pnorm|Power|quad_over_lin|QuadForm")


def show(item: Any) -> str:
    """An expression or a constraint as cvxpy prints it, on one line, with long arrays left out."""
    # Printing every number, only to leave it out, can take most of a model's compiling time.
    with np.printoptions(threshold=_LONGEST // 2):
        text = " ".join(str(item).split())
    if len(text) > _LONGEST or "..." in text:
        text = re.sub(r"\[[-+.\de \[\]]{20,}\]", "[...]", text)
    return text if len(text) <= 2 * _LONGEST else f"{text[:_LONGEST]} ... {text[-_LONGEST:]}"


def as_written(text: str) -> str:
    """Replace cvxpy's class names by those of the functions that people call."""
    if not _CLASS_NAME.search(text):
        return text.replace("+ -", "- ")
    text = re.sub(r"\bPnorm(Approx)?\(", "norm(", text)
    text = re.sub(r"\bPower(Approx)?\(", "power(", text)
    text = re.sub(r"\bquad_over_lin\((.*?), 1\.0(, None, False)?\)", r"sum_squares(\1)", text)
    return text.replace("QuadForm(", "quad_form(").replace("+ -", "- ")


def entries(label: str, shape: tuple[int, ...]) -> list[str]:
    """`label[i, j]` for each entry, row by row."""
    indices = itertools.product(*map(range, shape))
    return [f"{label}{list(index)}" for index in indices] if shape else [label]
