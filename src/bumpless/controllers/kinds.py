"""The blocks that a file can state, told apart by their `kind`."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    GetJsonSchemaHandler,
    PlainSerializer,
    PlainValidator,
    SerializerFunctionWrapHandler,
    WrapSerializer,
)

from bumpless.controllers.block import UNLISTED, StatedBlock
from bumpless.controllers.custom import Controller
from bumpless.controllers.dcs.characterisers import Characteriser, DeadBand, SplitRange
from bumpless.controllers.dcs.compensators import DeadTime, Filter, LeadLag
from bumpless.controllers.dcs.interlock import Interlock
from bumpless.controllers.dcs.observer import Observer
from bumpless.controllers.guards import Override, RateLimit
from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Formula, Ratio, Selector
from bumpless.model.errors import InputError, choose

_BLOCKS: tuple[type[StatedBlock], ...] = (
    *(Formula, Ratio, Selector, RateLimit, Override, Loop, Controller),
    *(LeadLag, Filter, DeadTime, DeadBand, Characteriser, SplitRange, Interlock, Observer),
)
_KINDS = {block.file_kind: block for block in _BLOCKS}


def _refuse_unlisted(value: object) -> object:
    if isinstance(value, Mapping) and str(kind := value.get("kind")).startswith(UNLISTED):
        raise InputError(
            f"{kind} is no kind of block that a file or a study can state; write it as a Controller, or "
            "give it a file_kind and list it in controllers/kinds.py"
        )
    return value


def _loop_entry(loop: Loop, as_a_loop: SerializerFunctionWrapHandler) -> Any:
    """Only an heir that behaves otherwise has its kind written, so that it cannot come back as a `Loop`."""
    is_plain = type(loop) is Loop or loop.to_dict()["kind"] == Loop.file_kind
    return as_a_loop(loop) if is_plain else loop.to_dict()


def _block(value: object) -> StatedBlock:
    if isinstance(value, StatedBlock):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f'expected a block such as {{ kind = "formula", … }}, but got {value!r:.60}')
    kinds = [given for key, given in value.items() if key.lower() == "kind"]
    if not kinds:
        raise InputError(f'the key "kind" is missing; add one of {", ".join(_KINDS)}')
    _refuse_unlisted(value)
    kind = choose("kind of block", kinds[0], _KINDS)
    return _KINDS[kind](**{key: given for key, given in value.items() if key.lower() != "kind"})


def _written_out(schema: dict[str, Any]) -> dict[str, Any]:
    """A block's schema, with those of the tables inside it in place of the references to them."""
    definitions = schema.pop("$defs", {})

    def expanded(node: Any) -> Any:
        if isinstance(node, dict):
            if "$ref" in node:
                return expanded(definitions[node["$ref"].rpartition("/")[2]])
            return {key: expanded(value) for key, value in node.items()}
        return list(map(expanded, node)) if isinstance(node, list) else node

    return dict(expanded(schema))


class _InJsonSchema:
    """Describes an entry as one of the kinds. A `Controller` is Python code, which no file holds."""

    @staticmethod
    def __get_pydantic_json_schema__(_: object, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        kinds = []
        for kind, block in _KINDS.items():
            if block is not Controller:
                schema = _written_out(block.model_json_schema())
                schema["properties"] = {"kind": {"const": kind}} | schema["properties"]
                kinds.append(schema | {"required": ["kind", *schema["required"]]})
        return {"oneOf": kinds}


AnyLoop = Annotated[Loop, BeforeValidator(_refuse_unlisted), WrapSerializer(_loop_entry)]
AnyBlock = Annotated[
    StatedBlock, PlainValidator(_block), PlainSerializer(lambda block: block.to_dict()), _InJsonSchema
]
