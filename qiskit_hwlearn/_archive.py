"""The container of every saved file: a ZIP of one JSON header and NumPy arrays.

The format is specified in ``docs/reference/file-formats.md``.
"""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ._files import PathLike, atomic_write
from ._migrations import migrated

FORMAT_VERSION = 7
_PREFIX = "qiskit-hwlearn/"
_HEADER = "header.json"
_OPENERS = {"plan": "Plan.load", "records": "Records.load", "job": "resume"}

Tree: TypeAlias = dict[str, Any]
T = TypeVar("T")


def write_archive(path: PathLike, kind: str, content: Tree) -> None:
    """Save a tree of JSON values and arrays."""
    arrays: dict[str, np.ndarray] = {}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"Cannot save {value!r}: it is neither a JSON value nor an array.")
        name = f"{len(arrays)}.npy"
        arrays[name] = value
        return {"$array": name}

    header = {"format": _PREFIX + kind, "version": FORMAT_VERSION, "content": content}
    text = json.dumps(header, default=refer, indent=1)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: PathLike, kind: str, build: Callable[[Tree], T]) -> T:
    """Load a tree and pass it to ``build``, whose failures count as damage to the file."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(
                f"{name} is not a qiskit-hwlearn {kind} file: it is empty or of another format. "
                "For a table of shots, use Records.from_csv."
            )
        with _reporting_damage(name):
            archive = zipfile.ZipFile(file)
            text = archive.read(_HEADER) if _HEADER in archive.namelist() else b"{}"
            header = dict(json.loads(text))
        _check_header(header, kind, name)

        def resolve(value: Tree) -> Any:
            if value.keys() != {"$array"}:
                return value
            with archive.open(value["$array"]) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # The checksum is tested at the member's end.
                return array

        with _reporting_damage(name):
            content = json.loads(text, object_hook=resolve)["content"]
            return build(migrated(content, kind, header["version"]))


def present(**entries: Any) -> Tree:
    """Keep the entries that have a value. Files leave the others out, as older formats did."""
    return {name: value for name, value in entries.items() if value is not None}


def stored_once(items: Sequence[T], to_tree: Callable[[T], Any]) -> list[Any]:
    """Write each item out, or refer to the first place of the list that has the same object."""
    first: dict[int, int] = {}
    return [
        to_tree(item)
        if first.setdefault(id(item), place) == place
        else {"same_as": first[id(item)]}
        for place, item in enumerate(items)
    ]


def read_shared(trees: Sequence[Any], from_tree: Callable[[Any], T]) -> list[T]:
    """Read a list in which some entries refer to earlier ones."""
    items: list[T] = []
    for tree in trees:
        if isinstance(tree, dict) and "same_as" in tree:
            require(0 <= tree["same_as"] < len(items), "an entry refers to no earlier one")
            items.append(items[tree["same_as"]])
        else:
            items.append(from_tree(tree))
    return items


def require(condition: Any, fault: str) -> None:
    """Reject stored content that contradicts itself."""
    if not condition:
        raise ValueError(fault)


@contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        ArithmeticError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{name} is truncated or damaged ({error}). Copy it again from its source."
        ) from error


def _check_header(header: Tree, kind: str, name: str) -> None:
    found = str(header.get("format"))
    version = header.get("version")
    if not found.startswith(_PREFIX) or not isinstance(version, int) or version < 1:
        raise ValueError(
            f"{name} is not a qiskit-hwlearn {kind} file: it is an archive of another format."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than version {FORMAT_VERSION} that "
            "this release reads. Upgrade qiskit-hwlearn."
        )
    found = found.removeprefix(_PREFIX)
    if found != kind:
        opener = _OPENERS.get(found, "a newer release")
        raise ValueError(f"{name} is a {found} file, not a {kind} file. Open it with {opener}.")
