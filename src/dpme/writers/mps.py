"""The extensive form, in MPS."""

import os
from dataclasses import replace
from pathlib import Path

from dpme.baselines import equivalent
from dpme.errors import ModelError
from dpme.frontends import naming, storing
from dpme.frontends.lowered import Solvable, lower
from dpme.model.risk import described
from dpme.model.risk_rows import can_drop_risk, without_risk
from dpme.model.structure import INTEGERS, QUADRATIC, Feature, Structure
from dpme.support.memory import watching_memory
from dpme.writers.names import in_each_scenario, scenario_words, words
from dpme.writers.program import Program, without_fixed_products

_ACCEPTED = QUADRATIC | INTEGERS | {Feature.PRODUCTS, Feature.WEIGHTS, Feature.LINKS}
_VERB = "written as MPS"
_BYTES_PER_ENTRY = 100


@watching_memory("Writing the extensive form")
def write_mps(problem: Solvable, path: str | os.PathLike[str]) -> None:
    """Write the extensive form, with all scenarios in one program, for any other solver to read.

    Its optimum is the problem's. A scenario's variables and rows are called `name@scenario`.

    Args:
        problem: Any problem of fixed scenarios that docs/formats.md says MPS can hold.
        path: The file to write.
    """
    lowered = lower(problem)
    model, names = lowered.model, lowered.model.names
    second = storing.storable(model, _VERB, _ACCEPTED | {Feature.RISK})
    first = model.first
    if can_drop_risk(second):
        first, second = without_risk(first, second)
    if Structure.of(first, second).refusal(_ACCEPTED):
        raise ModelError(
            f"This problem cannot be {_VERB}: dpme has no linear rows for its risk measure, "
            f"{described(model.risk)}, of this cost."
        )
    if second.Q.nnz and len(second.w.support()):
        raise storing.refusal(_VERB, "a quadratic cost times a weight that depends on x")
    first, second = without_fixed_products(first, second)
    plain = replace(model, first=first, second=second)
    whole = equivalent.build(plain, "write_mps", _ACCEPTED, _BYTES_PER_ENTRY)
    scenarios = scenario_words(lowered.index, len(second))
    columns = words(names.x, "x", len(first.c))
    columns += in_each_scenario(words(names.y, "y", second.q.size), scenarios)
    rows = words(names.first_rows, "first", len(first.a_lo))
    rows += in_each_scenario(words(names.second_rows, "second", second.W.height), scenarios)
    if second.links is not None:
        rows += words(second.links.names, "across", len(second.links.lo))
    columns, rows = naming.distinct(columns), naming.distinct(rows)
    objective = model.sign, model.offset, whole.g, whole.H
    limits = whole.row_lo, whole.row_hi, whole.lo, whole.hi
    program = Program(columns, rows, *objective, whole.A, *limits, whole.integer)
    with storing.writing(Path(path)) as [file]:
        file.writelines(map(str.encode, program.lines(*words([Path(path).stem], "", 1))))
