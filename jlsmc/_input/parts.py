"""What the classes say about the parts of a job: their keys, and the tags that choose among them."""

import dataclasses
import functools
import inspect
import types
import typing
from typing import Any

from .._arrays import Scalar
from .._methods import Valuation
from .._spec import Spec, is_built_in

_NOT_IN_FILES = {type(None), *typing.get_args(Scalar)} - {float}


def is_part(annotation: Any) -> bool:
    return inspect.isclass(annotation) and not typing.get_args(annotation) and issubclass(annotation, Spec)


def alternatives(annotation: Any) -> tuple[Any, ...]:
    """The members of a union, or else the annotation alone. A file holds no None, and a number is a float."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return tuple(member for member in typing.get_args(annotation) if member not in _NOT_IN_FILES)
    return (annotation,)


def tag_key(kind: type) -> str:
    """The key that chooses a class among its family."""
    return "method" if issubclass(kind, Valuation) else "type"


def tag(kind: type) -> str | None:
    """A class's name in a job. A user's class never passes for the built-in one that it extends."""
    return vars(kind).get(tag_key(kind)) if is_built_in(kind) else kind.__name__


@functools.cache
def family(*bases: type) -> dict[str, type]:
    """The built-in classes that can stand for `bases`, by tag; none if the bases need no tag."""
    found: dict[str, type] = {}
    for base in filter(is_built_in, bases):
        if name := tag(base):
            found[name] = base
        children: list[Any] = base.__subclasses__()
        found |= family(*children)
    return found


@functools.cache
def fields(kind: type) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def is_required(field: dataclasses.Field[Any]) -> bool:
    if field.metadata.get("required"):
        return True
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def annotation_of(kind: type, field: dataclasses.Field[Any]) -> Any:
    """A field's annotation, also where its module postpones them."""
    if not isinstance(field.type, str):
        return field.type
    try:
        return typing.get_type_hints(kind)[field.name]
    except (NameError, TypeError):
        return Any
