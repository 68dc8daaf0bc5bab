"""What the baselines have in common: a library to load, and options to pass to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, ClassVar

from dpme.errors import ModelError, SolverUnavailableError
from dpme.protocol import Builtin
from dpme.protocol.context import Traits


class Baseline(Builtin):
    _title: ClassVar[str]
    _package: ClassVar[str]
    _takes_integers: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self._title.lower()

    def unavailable(self) -> str | None:
        """Why this solver cannot run here, or None. A licence's size limit shows only in `run`."""
        try:
            self._prepare()
        except SolverUnavailableError as error:
            return str(error)
        return None

    def _traits(self) -> Traits:
        return Traits(takes_integers=self._takes_integers, prepare=self._prepare)

    def _prepare(self) -> None:
        """Load the solver and check its licence, so that a timed run need not."""
        try:
            import_module(self._package)
        except ImportError:
            raise SolverUnavailableError(
                f"{self._title} needs a package: pip install {self._package}"
            ) from None


@dataclass(frozen=True)
class Library(Baseline):
    options: Mapping[str, float | str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", checked_options(self.options, self._title))

    def _configure(self, assign: Callable[[str, Any], bool | None], ours: dict[str, Any]) -> None:
        """Set our options, or the user's in their place. `assign` raises or is False to refuse."""
        for name, value in (ours | dict(self.options)).items():
            with suppress(AttributeError, LookupError, OverflowError, TypeError, ValueError):
                if assign(name, value) is not False:
                    continue
            raise ModelError(f"{self._title} has no option {name} that takes {value!r}.")


def checked_options(options: Any, title: str) -> dict[str, float | str]:
    if not isinstance(options, Mapping):
        raise ModelError(f"options is {options!r}, but must map {title}'s names to values.")
    for name, value in options.items():
        if not isinstance(name, str) or type(value) not in (bool, int, float, str):
            raise ModelError(f"options[{name!r}] is {value!r}, but must be a number or text.")
    return dict(options)
