"""The named sets of the RHS, RANGES and BOUNDS sections."""

from collections.abc import Hashable

from dpme.frontends.smps.catalogue import Catalogue
from dpme.frontends.smps.lines import Line


class Sets(Catalogue):
    """The sets of one section.

    MPS means several sets as alternatives, of which the first counts. Some writers instead give
    each line a set of its own. So a set is left out only if it repeats an entry of one in use.
    """

    def __init__(self, section: str) -> None:
        super().__init__("set")
        self._section = section
        self._members: dict[int, set[Hashable]] = {}
        self._first_lines: dict[int, Line] = {}
        self._rivals: dict[int, str] = {}
        """For each set that is left out, the one in use that it repeats."""

    def record(self, name: str, entry: Hashable, line: Line) -> None:
        index = self.find(name)
        index = self.add(name) if index is None else index
        self._first_lines.setdefault(index, line)
        self._members.setdefault(index, set()).add(entry)

    def settle(self) -> list[str]:
        """Decide which sets are used, and return the warnings."""
        owners: dict[Hashable, int] = {}
        for index, members in self._members.items():
            if repeated := [owners[entry] for entry in members if entry in owners]:
                self._rivals[index] = self.names[min(repeated)]
            else:
                owners |= dict.fromkeys(members, index)
        notes = [self._first_lines[index].says(self._why_unused(index)) for index in self._rivals]
        used = [index for index in self._members if index not in self._rivals]
        if len(used) > 1:
            more = f" and {len(used) - 2} more" if len(used) > 2 else ""
            notes.append(
                self._first_lines[used[1]].says(
                    f"the {self._section} sets {self.names[0]}, {self.names[used[1]]}{more} share "
                    "no entry, so all are used. Some solvers use only the first."
                )
            )
        return notes

    def is_used(self, name: str) -> bool:
        return self.find(name) not in self._rivals

    def require_used(self, name: str, line: Line) -> None:
        if not self.is_used(name):
            raise line.error(self._why_unused(self.index(name, line)))

    def _why_unused(self, index: int) -> str:
        return (
            f"the {self._section} set {self.names[index]} is not used: it repeats an entry of "
            f"{self._rivals[index]}, so it counts as an alternative to that set."
        )
