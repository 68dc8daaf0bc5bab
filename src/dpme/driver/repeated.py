"""The user's settings for the solves that `assess` and `gap_interval` make on their behalf."""

from collections.abc import Mapping
from typing import Any

from dpme.driver.result import Result
from dpme.driver.solve import solve
from dpme.errors import ModelError
from dpme.frontends.lowered import Solvable

_OF_EVALUATE = ("engine", "threads", "comm")
_OF_SOLVE = ("method", "tol", "time_limit", "starts", *_OF_EVALUATE)


class SolveOptions:
    def __init__(self, call: str, options: Mapping[str, Any]) -> None:
        if unknown := [name for name in options if name not in _OF_SOLVE]:
            raise ModelError(
                f"{call} has no argument {unknown[0]}. Of those of solve, it takes "
                f"{', '.join(_OF_SOLVE)}."
            )
        self._options = options
        self.of_evaluate = {name: options[name] for name in _OF_EVALUATE if name in options}

    def solve(self, problem: Solvable, x0: Any = None) -> Result:
        """Ctrl-C ends the whole series, and not just this solve."""
        result = solve(problem, x0=x0, **self._options)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result
