"""XML whose elements know their lines, and whether they have been read.

A reader takes what it understands and then calls `check_read`, which refuses whatever is left.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar
from xml.parsers import expat

from .. import _limits
from .._errors import JobError
from .._input import files
from . import words

Parsed = TypeVar("Parsed")
_ID_ATTRIBUTES = ("id", "type")
_ID_ELEMENTS = ("CurveId", "Id", "NettingSetId")


@dataclasses.dataclass(eq=False)
class Node:
    """An element. `<Parameter name="x">` has the tag x. One with no text in it counts as absent."""

    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    parent: "Node | None"
    children: list["Node"] = dataclasses.field(default_factory=list)
    value: str = ""
    is_read: bool = False

    @functools.cached_property
    def is_empty(self) -> bool:
        return not self.value and all(child.is_empty for child in self.children)

    def all(self, *path: str) -> list["Node"]:
        """The elements at the end of a path of tags, in which `*` is any."""
        found = [self]
        for tag in path:
            found = [own for node in found for own in node.children if tag in (own.tag, "*")]
            found = [node for node in found if not node.is_empty]
            for node in found:
                node.is_read = True
        return found

    def find(self, *path: str) -> "Node | None":
        found = self.all(*path)
        if len(found) > 1:
            raise found[1].error("is repeated, and only one is supported")
        return found[0] if found else None

    def child(self, *path: str) -> "Node":
        if (found := self.find(*path)) is None:
            raise self.error(f"needs {'/'.join(path)}")
        return found

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """For a faulty word, or a date or a number that leaves its range."""
        try:
            yield
        except JobError:
            raise
        except (ValueError, OverflowError) as error:
            raise self.error(str(error)) from None

    def parsed(self, parse: Callable[[str], Parsed]) -> Parsed:
        with self.blamed():
            return parse(self.value)

    def text(self, *path: str) -> str:
        return self.child(*path).value

    def get(self, tag: str, parse: Callable[[str], Parsed]) -> Parsed:
        return self.child(tag).parsed(parse)

    def optional(self, tag: str, parse: Callable[[str], Parsed], default: Parsed) -> Parsed:
        found = self.find(tag)
        return default if found is None else found.parsed(parse)

    def flag(self, tag: str, default: bool = False) -> bool:
        return self.optional(tag, words.flag, default)

    def one_of(self, tag: str, *supported: str) -> str:
        """The first that is `supported` is also ORE's default."""
        found = self.find(tag)
        if found is not None and found.value not in supported:
            raise found.error(f"{found.value!r:.60} is not supported, only {' or '.join(supported)}")
        return supported[0] if found is None else found.value

    def only(self, tag: str, parse: Callable[[str], Parsed], supported: Parsed) -> None:
        if self.optional(tag, parse, supported) != supported:
            raise self.child(tag).error(f"{self.text(tag)!r:.60} is not supported")

    def skip(self, *tags: str) -> None:
        """Pass over elements that change no number."""
        for node in self.children:
            if node.tag in tags:
                for inner in node.descendants():
                    inner.is_read = True

    def descendants(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.descendants()

    def check_read(self) -> None:
        if unread := list(self._unread()):
            raise JobError(*(node.remark("is not supported") for node in unread))

    def _unread(self) -> Iterator["Node"]:
        for child in self.children:
            if child.is_read:
                yield from child._unread()
            elif not child.is_empty:
                yield child

    def error(self, problem: str) -> JobError:
        return JobError(self.remark(problem))

    def remark(self, problem: str) -> str:
        return f"{self.place}: {problem}"

    @property
    def place(self) -> str:
        """Its file and line, the trade or the curve that it belongs to, and its tag."""
        lineage = [self]
        while (parent := lineage[-1].parent) is not None:
            lineage.append(parent)
        owner = next((node for node in reversed(lineage) if node._id), None)
        parts = [f"{owner.tag} {owner._id:.100}"] if owner else []
        return ", ".join([f"{self.file} line {self.line}", *parts, *[self.tag] * (owner is not self)])

    @property
    def _id(self) -> str:
        names = [self.attributes.get(name, "") for name in _ID_ATTRIBUTES]
        names += [child.value for child in self.children[:3] if child.tag in _ID_ELEMENTS]
        return next(filter(None, names), "")


def read_xml(path: Path, root: str) -> Node:
    """A document type is refused, so no entity is ever expanded or fetched."""
    parser = expat.ParserCreate()
    document = Node("", {}, path.name, 1, None)
    opened = [document]
    texts: list[list[str]] = [[]]
    count = itertools.count(1)

    def refuse(problem: str) -> None:
        raise JobError(f"{path} line {parser.CurrentLineNumber}: {problem}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(opened) > _limits.NESTING:
            refuse(f"is nested more than {_limits.NESTING} levels deep")
        if next(count) > _limits.VALUES:
            refuse(f"has more than {_limits.VALUES:,} elements")
        tag = attributes.get("name", tag) if tag == "Parameter" else tag
        node = Node(tag, attributes, path.name, parser.CurrentLineNumber, opened[-1])
        opened[-1].children.append(node)
        opened.append(node)
        texts.append([])

    def end(_: str) -> None:
        opened.pop().value = "".join(texts.pop()).strip()

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = lambda text: texts[-1].append(text)
    parser.StartDoctypeDeclHandler = lambda *_: refuse("has a DOCTYPE, which is never read; remove it")
    text = files.as_text(files.read_bytes(path), str(path))
    try:
        # ORE allows blank lines before the declaration, and XML does not.
        parser.Parse(text.replace("<?xml ", "<?declaration ", 1), True)
    except expat.ExpatError as error:
        raise JobError(f"{path} line {error.lineno}: is not XML: {expat.ErrorString(error.code)}") from None
    (found,) = document.children
    if found.tag != root:
        raise found.error(f"expected a file whose outermost element is {root}")
    return found
