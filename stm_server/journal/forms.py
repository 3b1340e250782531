"""How values become something that JSON can hold, and come back.

Fields and columns are stored under their names. One that a later release has dropped is passed over, and one that it
has added takes its default.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from pydantic import BaseModel

from stm_server.memory.timeline import Timeline


class Form(NamedTuple):
    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]


def same(value: Any) -> Any:
    return value


PLAIN = Form(same, same)


def record(kind: Callable[..., Any], plain: str = "", **forms: Form) -> Form:
    """An object with the `plain` fields as they are, and the others in their forms."""
    fields = dict.fromkeys(plain.split(), PLAIN) | forms
    loaders = {name: form.load for name, form in forms.items()}

    def load(stored: dict[str, Any]) -> Any:
        return kind(
            **{
                name: loaders[name](value) if name in loaders else value
                for name, value in stored.items()
                if name in fields
            }
        )

    return Form(lambda value: {name: form.dump(getattr(value, name)) for name, form in fields.items()}, load)


def message(kind: type[BaseModel]) -> Form:
    """As in the HTTP API."""
    return Form(same, kind.model_validate)


def optional(form: Form) -> Form:
    return Form(
        lambda value: None if value is None else form.dump(value),
        lambda stored: None if stored is None else form.load(stored),
    )


def array(form: Form, container: Callable[[Iterable[Any]], Any] = list) -> Form:
    return Form(lambda values: list(map(form.dump, values)), lambda stored: container(map(form.load, stored)))


def mapping(form: Form, key: Callable[[str], Any] = str) -> Form:
    return Form(
        lambda values: {name: form.dump(value) for name, value in values.items()},
        lambda stored: {key(name): form.load(value) for name, value in stored.items()},
    )


def table(kind: Any) -> Form:
    """An array for each field, for named tuples that are too many to name their fields each time."""

    def load(stored: dict[str, list[Any]]) -> list[Any]:
        if tuple(stored) == kind._fields:
            return list(map(kind, *stored.values()))
        names = [name for name in kind._fields if name in stored]
        return [kind(**dict(zip(names, row, strict=True))) for row in zip(*map(stored.__getitem__, names), strict=True)]

    return Form(lambda rows: dict(zip(kind._fields, zip(*rows, strict=True), strict=False)), load)


def timeline(items: Form) -> Form:
    return record(Timeline, "starts ends", items=items)
