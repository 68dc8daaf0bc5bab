"""What every writer of a problem shares: it refuses before it writes, and writes all or nothing."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from dpme.errors import ModelError
from dpme.model.canonical import Model, Second
from dpme.model.structure import Feature, Structure
from dpme.support.files import replacing


def storable(model: Model, verb: str, accepted: Collection[Feature]) -> Second:
    """The scenarios of a problem that the format can hold. `verb` completes "cannot be"."""
    if not isinstance(model.second, Second):
        raise ModelError(
            f"A problem with a sampler cannot be {verb}. Draw from it first: problem.sample(1000)."
        )
    if model.share is not None:
        raise ModelError(f"One rank's share of a problem cannot be {verb}. Leave out `share`.")
    if reason := Structure.of(model.first, model.second).refusal(accepted):
        raise refusal(verb, reason)
    return model.second


def refusal(verb: str, reason: str) -> ModelError:
    return ModelError(f"This problem cannot be {verb}: it has {reason}, which the format lacks.")


@contextmanager
def writing(*paths: Path) -> Iterator[list[BinaryIO]]:
    """Files that take the places of these once all are complete."""
    for path in filter(Path.is_dir, paths):
        raise ModelError(f"Cannot write {path}: it is a folder.")
    try:
        with ExitStack() as stack:
            files = [stack.enter_context(replacing(path)) for path in paths]
            yield files
            for file in files:
                file.flush()
    except OSError as error:
        raise ModelError(f"Cannot write {paths[0]}: {error.strerror}.") from None
