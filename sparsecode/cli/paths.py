"""Which file goes where, and that no output takes the place of an input by accident."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from sparsecode.cli.options import Common
from sparsecode.io import pictures, signals
from sparsecode.io.files import FileError, same_file, suffix_of
from sparsecode.io.foreign import refuse_foreign

_READABLE = *pictures.SUFFIXES, *signals.SUFFIXES


def refuse_replacing(target: str, *sources: str) -> None:
    """For outputs of another nature than their inputs, which could not stand in for them."""
    if any(same_file(source, target) for source in sources):
        raise FileError(target, "is also an input, which would be lost; name another file")


def input_files(names: Sequence[str], common: Common) -> list[str]:
    """A folder stands for the files in it whose names end as ours do."""
    return [
        file
        for name in names
        for file in (_files_in(name, common) if os.path.isdir(name) else [name])
    ]


def _files_in(folder: str, common: Common) -> list[str]:
    entries = sorted(path for path in Path(folder).iterdir() if not path.name.startswith("."))
    files = [path for path in entries if not path.is_dir() and suffix_of(path) in _READABLE]
    if not files:
        for path in filter(Path.is_file, entries):
            refuse_foreign(path)
        raise FileError(folder, "is a folder with no image, sound, array or table in it")
    if others := sorted(set(entries) - set(files)):
        common.say(
            f"{folder}: left out {len(others)} folders or other files, such as {others[0].name}"
        )
    return list(map(str, files))


def _output_name(source: str, suffix: str | None) -> str:
    name, own = Path(source).name, suffix_of(source)
    if suffix is None and own not in (".bmp", ".gif", ".webp"):
        return name
    return name[: len(name) - len(own)] + (suffix or ".png")


def _identity(path: str) -> object:
    """Equal for two names of one file."""
    with suppress(OSError):
        if (status := os.stat(path)).st_ino:
            return status.st_dev, status.st_ino
    return os.path.realpath(path)


@contextmanager
def paired(
    paths: Sequence[str], common: Common, suffix: str | None = None
) -> Iterator[list[tuple[str, str]]]:
    """IN OUT, or inputs and a folder, as pairs. A new folder stays only if something is in it."""
    if len(paths) < 2:
        raise click.UsageError("give an input and an output, or several inputs and a folder")
    *names, target = paths
    sources, folder = input_files(names, common), Path(target)
    several = len(names) > 1 or os.path.isdir(names[0])
    if not (several or folder.is_dir() or target.endswith(("/", os.sep))):
        yield [(sources[0], target)]
        return
    like_file = suffix_of(target) in _READABLE and not target.endswith(("/", os.sep))
    if not folder.is_dir() and (folder.exists() or like_file):
        raise FileError(target, "must be a new or an existing folder, to hold the outputs")
    outputs = [str(folder / _output_name(source, suffix)) for source in sources]
    inputs, claims = set(map(_identity, sources)), Counter(map(_identity, outputs))
    for output in outputs:
        if claims[_identity(output)] > 1:
            raise FileError(output, "two inputs would both be written here")
        if _identity(output) in inputs:
            raise FileError(output, "would replace its input; name the file itself to do that")
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield list(zip(sources, outputs, strict=True))
    finally:
        with suppress(OSError):
            for each in new:
                each.rmdir()


class Written:
    """The outputs so far. Where case is ignored, A.png and a.png meet only once one exists."""

    def __init__(self) -> None:
        self.files: set[object] = set()

    @contextmanager
    def claiming(self, target: str) -> Iterator[None]:
        if _identity(target) in self.files:
            raise FileError(target, "two inputs would both be written here")
        yield
        self.files.add(_identity(target))
