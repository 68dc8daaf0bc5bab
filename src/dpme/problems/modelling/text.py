"""How expressions and their entries appear in messages."""

import re
from typing import Any

import numpy as np

_LONGEST = 160


def show(item: Any) -> str:
    """An expression or a constraint as cvxpy prints it, on one line, with long arrays left out."""
    text = " ".join(str(item).split())
    if len(text) > _LONGEST:
        text = re.sub(r"\[[-+.\de \[\]]{20,}\]", "[...]", text)
    return text if len(text) <= 2 * _LONGEST else f"{text[:_LONGEST]} ... {text[-_LONGEST:]}"


def as_written(text: str) -> str:
    """Replace cvxpy's class names by those of the functions that people call."""
    text = re.sub(r"\bPnorm(Approx)?\(", "norm(", text)
    text = re.sub(r"\bPower(Approx)?\(", "power(", text)
    text = re.sub(r"\bquad_over_lin\((.*?), 1\.0(, None, False)?\)", r"sum_squares(\1)", text)
    return text.replace("QuadForm(", "quad_form(").replace("+ -", "- ")


def entries(label: str, shape: tuple[int, ...]) -> list[str]:
    """`label[i, j]` for each entry, row by row."""
    return [f"{label}{list(index)}" if index else label for index in np.ndindex(shape)]
