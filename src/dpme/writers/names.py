"""The user's names, changed as little as MPS and its readers demand."""

import re
from collections.abc import Iterable, Sequence

from dpme.frontends import naming
from dpme.frontends.labelled.labels import Labels

OBJECTIVE = "OBJ"
_MOST_BYTES = 120
"""A name and a scenario's together must stay within the 255 that readers allow."""
# What readers take for a comment, a section, a set or a keyword, wherever it stands.
_RESERVED = re.compile(
    r"[*$'\"]|rhs|$|(obj|name|objsense|objname|rows|columns|right|ranges|rng|bounds|bnd|marker|root"
    r"|quadobj|qmatrix|qsection|qcmatrix|csection|endata|sc|bl|up|lo|fx|li|ui)$",
    re.IGNORECASE,
)


def words(given: Sequence[str], symbol: str, size: int) -> list[str]:
    """A word for each of so many things. Those without a name are numbered."""
    return [_word(given[k]) if k < len(given) else f"{symbol}[{k}]" for k in range(size)]


def scenario_words(index: Labels, count: int) -> list[str]:
    labels = range(count) if index is None else index
    return naming.distinct(_word(str(label)) for label in labels)


def in_each_scenario(names: Sequence[str], scenarios: Sequence[str]) -> Iterable[str]:
    return (f"{name}@{scenario}" for scenario in scenarios for name in names)


def _word(name: str) -> str:
    word = re.sub(r",\s+", ",", name).replace("\N{MINUS SIGN}", "-")
    word = "".join(c if c.isprintable() and not c.isspace() else "_" for c in word)
    word = word.encode()[:_MOST_BYTES].decode(errors="ignore")
    return f"_{word}" if _RESERVED.match(word) else word
