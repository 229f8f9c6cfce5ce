"""Keeps the built-in plants in the cache, since writing their equations takes a tenth of a short run."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, wraps
from pathlib import Path
from typing import Any

import casadi as ca

from bumpless.engine.cache import store
from bumpless.engine.cache.code import UnknownError
from bumpless.engine.cache.keys import key_of, note_key
from bumpless.model import signals
from bumpless.model.errors import InputError
from bumpless.model.plant import Defaults, Plant

_CLASSES: dict[str, Any] = {name: kind for name, kind in vars(signals).items() if is_dataclass(kind)}
_CLASSES |= {"Plant": Plant, "Defaults": Defaults}


def cached_plant(build: Callable[[], Plant]) -> Callable[[], Plant]:
    """Decorates a function that reads no files but those beside its module. It gives one plant a process."""

    @cache
    @wraps(build)
    def load_or_build() -> Plant:
        if (key := _key(build)) is None:
            return build()
        if content := store.read(key):
            plant = _decoded(content)
        else:
            plant = build()
            with suppress(UnknownError):
                store.write(key, _encoded(plant))
        note_key(plant, key)
        return plant

    return load_or_build


def _key(build: Callable[[], Plant]) -> str | None:
    try:
        if not store.folder():
            return None
        beside = sorted(Path(build.__code__.co_filename).parent.iterdir())
        files = {path: path.read_bytes() for path in beside if path.suffix != ".py" and path.is_file()}
    except (OSError, InputError):  # a wrong setting is no fault of the plant's; compiling reports it
        return None
    return key_of((build.__name__, files), build.__module__)


def _encoded(plant: Plant) -> bytes:
    expressions: list[ca.SX] = []
    plain, serializer = _plain(plant, expressions), ca.StringSerializer()
    serializer.pack(expressions)  # together, so that they go on sharing their symbols
    return json.dumps([plain, serializer.encode(), plant.operating_point()]).encode()


def _decoded(content: bytes) -> Plant:
    plain, serialized, point = json.loads(content)
    plant: Plant = _restored(plain, ca.StringDeserializer(serialized).unpack())
    plant._points["base"] = point
    return plant


def _plain(value: Any, expressions: list[ca.SX]) -> object:
    """For JSON. A list starts with the name of what it stands for."""
    kind = type(value)
    if value is None or kind in (str, bool, int, float):
        return value
    if kind is ca.SX:
        expressions.append(value)
        return ["SX", len(expressions) - 1]
    if isinstance(value, Path):
        return ["Path", str(value)]
    if kind is tuple:
        return ["tuple", [_plain(item, expressions) for item in value]]
    if kind is dict and all(type(name) is str for name in value):
        content = value
    elif _CLASSES.get(kind.__name__) is kind:
        content = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    else:
        raise UnknownError(value)
    return [kind.__name__, {name: _plain(item, expressions) for name, item in content.items()}]


def _restored(plain: Any, expressions: list[ca.SX]) -> Any:
    match plain:
        case ["SX", number]:
            return expressions[number]
        case ["Path", text]:
            return Path(text)
        case ["tuple", items]:
            return tuple(_restored(item, expressions) for item in items)
        case [kind, content]:
            restored = {name: _restored(item, expressions) for name, item in content.items()}
            return restored if kind == "dict" else _CLASSES[kind](**restored)
    return plain
