"""When a step's earlier result may be used again.

A finished step leaves a record in its folder. The record counts if the code, the inputs' values and the input
files' names and contents are the same, and every output file is still as the step left it. A pruned output is
the exception: its checksum stands in for it until some step needs the file itself.
"""

from __future__ import annotations

import dataclasses
import hashlib
import os
import pickle
import re
import stat
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

import dtiflows
from dtiflows.io.atomic import atomic_path

RECORD = "_record.pickle"


class Stamp(NamedTuple):
    """A file's checksum, and the size and times under which it need not be read again."""

    status: tuple[int, int, int]
    digest: str


@dataclasses.dataclass
class Record:
    """What a finished step leaves behind."""

    key: str
    outputs: dict[str, Any]
    read: dict[str, Stamp]
    written: dict[str, Stamp]
    # For the user: each text, with its level of logging.
    messages: dict[str, int]
    pruned: set[str] = dataclasses.field(default_factory=set)

    def save(self, folder: Path) -> None:
        with atomic_path(folder / RECORD) as path:
            path.write_bytes(pickle.dumps(self))

    @staticmethod
    def load(folder: Path) -> Record | None:
        """The folder's record, unless it is missing, damaged or another version's."""
        try:
            record = pickle.loads((folder / RECORD).read_bytes())
        except Exception:
            return None
        return record if isinstance(record, Record) else None


@cache
def code_version() -> str:
    """The package's version, and a checksum of its source for installs that differ under one version."""
    root, checksum = Path(dtiflows.__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("*")):
        if path.suffix in (".py", ".html", ".j2", ".css", ".js"):
            checksum.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return f"{dtiflows.__version__}+{checksum.hexdigest()[:12]}"


def stamp(path: str, *known: Stamp | None) -> Stamp | None:
    """The stamp of a file, or None if there is none. It is read only if no `known` stamp still holds."""
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(found.st_mode):
        return None
    # The change time gives away a file that was replaced by one of the same size and modification time.
    status = (found.st_size, found.st_mtime_ns, found.st_ctime_ns)
    for earlier in known:
        if earlier and earlier.status == status:
            return earlier
    with open(path, "rb") as file:
        return Stamp(status, hashlib.file_digest(file, "sha256").hexdigest())


def described(value: Any, describe_path: Callable[[str], Any]) -> Any:
    """`value` as nested tuples of plain values, with each absolute path replaced by its description."""
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        return describe_path(text) if os.path.isabs(text) else text
    if value is None or isinstance(value, int | float | bytes):
        return value
    if isinstance(value, BaseModel):
        value = value.model_dump()
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return tuple((str(key), described(value[key], describe_path)) for key in sorted(value, key=str))
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return tuple(described(item, describe_path) for item in value)
    return hashlib.sha256(pickle.dumps(value)).hexdigest()


def paths_in(value: Any) -> list[str]:
    """The absolute paths anywhere in `value`."""
    paths: list[str] = []
    described(value, paths.append)
    return paths


class Cache:
    """The files that one driver has seen, so that none is read twice."""

    def __init__(self, *, read_only: bool = False) -> None:
        self._read_only = read_only
        self._stamps: dict[str, Stamp] = {}
        self._written: set[str] = set()
        self._pruned: set[str] = set()

    def key(
        self, interface: Any, inputs: Mapping[str, Any], folder: Path, earlier: Record | None
    ) -> tuple[str, dict[str, Stamp]]:
        """The checksum of all that decides a step's result, and the stamps of the files among it."""
        read: dict[str, Stamp] = {}

        def content(path: str) -> str | None:
            found = self._current(path, earlier.read.get(path) if earlier else None)
            if found:
                read[path] = found
            return found.digest if found else None

        def describe(path: str) -> Any:
            digest = content(path)
            if digest is None:
                return path
            sidecar = re.sub(r"\.nii(\.gz)?$", ".json", path)
            outside = sidecar != path and path not in self._written
            return os.path.basename(path), digest, content(sidecar) if outside else None

        values = [
            (name, described(value, str if _marked(interface, name, "hash_files", False) else describe))
            for name, value in sorted(inputs.items())
            if not _marked(interface, name, "nohash", True)
        ]
        kind = type(interface)
        text = ascii((code_version(), kind.__module__, kind.__qualname__, str(folder), values))
        return hashlib.sha256(text.encode()).hexdigest(), read

    def holds(self, record: Record, read: dict[str, Stamp], folder: Path) -> bool:
        """Whether every output of a record is pruned or as the step left it."""
        written = {}
        for path, then in record.written.items():
            now = stamp(path, then, self._stamps.get(path))
            if now is None and (path in record.pruned or path in self._pruned):
                now = then
            if now is None or now.digest != then.digest:
                return False
            written[path] = now
        if (read, written) != (record.read, record.written) and not self._read_only:
            # Files were only touched. With their new times on record, the next run need not read them.
            record.read, record.written = read, written
            with suppress(OSError):
                record.save(folder)
        return True

    def add(self, record: Record) -> None:
        """Learn the outputs of a step that is done."""
        self._stamps.update(record.written)
        self._written.update(path for path in record.written if path not in record.read)
        self._pruned.difference_update(path for path in record.written if path not in record.read)
        self._pruned.update(path for path in record.pruned if not os.path.exists(path))

    def is_pruned(self, path: str) -> bool:
        return path in self._pruned

    def prune(self, path: str, folder: Path) -> None:
        """Delete an output of the step in `folder`, which stays cached."""
        if self._read_only or path in self._pruned or not (record := Record.load(folder)):
            return
        record.pruned.add(path)
        with suppress(OSError):  # On a full disk the record cannot be written, and the file stays.
            record.save(folder)
            os.unlink(path)
            self._pruned.add(path)

    def _current(self, path: str, earlier: Stamp | None) -> Stamp | None:
        if path in self._pruned:
            return self._stamps[path]
        found = stamp(path, self._stamps.get(path), earlier)
        if found:
            self._stamps[path] = found
        return found


def _marked(interface: Any, name: str, mark: str, value: bool) -> bool:
    """Whether an input, or the items of a list input, carries a piece of Nipype's metadata."""
    trait = interface.inputs.trait(name)
    return trait is not None and any(getattr(each, mark) is value for each in (trait, *trait.inner_traits))
