"""The names of rows, columns, sets, periods or scenarios."""

from dpme.frontends.smps.lines import Line


class Catalogue:
    """Names in order of appearance. Letter case matters only where it tells two names apart."""

    def __init__(self, kind: str) -> None:
        self.names: list[str] = []
        self._kind = kind
        self._exact: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return self.find(name) is not None

    def add(self, name: str) -> int:
        """The position of exactly this name, which is appended if it is new."""
        if name not in self._exact:
            folded = name.casefold()
            self._folded[folded] = None if folded in self._folded else len(self)
            self._exact[name] = len(self)
            self.names.append(name)
        return self._exact[name]

    def has_exactly(self, name: str) -> bool:
        return name in self._exact

    def find(self, name: str) -> int | None:
        index = self._exact.get(name)
        return self._folded.get(name.casefold()) if index is None else index

    def index(self, name: str, line: Line) -> int:
        index = self.find(name)
        if index is None:
            raise line.error(f"there is no {self._kind} named '{name}'. Check its spelling.")
        return index
