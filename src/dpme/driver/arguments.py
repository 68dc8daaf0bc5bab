"""The arguments that `solve`, `evaluate` and `envelope` share."""

import difflib

from dpme.baselines import Clarabel, Gurobi, Highs, Ipopt, Knitro, Scip
from dpme.engines.selection import require_engine
from dpme.errors import ModelError
from dpme.methods import DPME, Accelerated, Auto, Global, Sampled
from dpme.model.canonical import Model
from dpme.protocol import Method
from dpme.recourse.local import Setup, core_count
from dpme.support.settings import require_count

_METHODS: tuple[Method, ...] = (
    Auto(),
    Global(),
    Accelerated(),
    DPME(),
    Sampled(),
    Ipopt(),
    Knitro(variant="direct"),
    Knitro(variant="cg-1"),
    Knitro(variant="cg-2"),
    Gurobi(),
    Highs(),
    Clarabel(),
    Scip(),
)


def find_method(method: str | Method) -> Method:
    if not isinstance(method, str):
        if isinstance(method, type) or not (hasattr(method, "run") and hasattr(method, "name")):
            raise ModelError(
                f"method is {method!r}, but must be a name, or an object such as "
                "dpme.methods.DPME() that has `name` and `run`."
            )
        return method
    known = {each.name: each for each in _METHODS}
    if method not in known:
        hint = "".join(f" Did you mean {n}?" for n in difflib.get_close_matches(method, known, 1))
        raise ModelError(f"method is {method!r}, but must be one of {', '.join(known)}.{hint}")
    return known[method]


def make_setup(model: Model, engine: str, threads: int | None) -> Setup:
    require_engine(engine)
    if threads is not None:
        require_count("threads", threads)
    return Setup(model, engine, threads or core_count())
