"""The blocks that a file can state, told apart by their `kind`."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import GetJsonSchemaHandler, PlainSerializer, PlainValidator

from bumpless.controllers.block import Block
from bumpless.controllers.custom import Controller
from bumpless.controllers.guards import Override, RateLimit
from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Formula, Ratio, Selector
from bumpless.model.errors import InputError, choose

_BLOCKS: tuple[type[Block], ...] = (Formula, Ratio, Selector, RateLimit, Override, Loop, Controller)
_KINDS = {block.file_kind: block for block in _BLOCKS}


def _block(value: object) -> Block:
    if isinstance(value, Block):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f'expected a block such as {{ kind = "formula", … }}, but got {value!r:.60}')
    kinds = [given for key, given in value.items() if key.lower() == "kind"]
    if not kinds:
        raise InputError(f'the key "kind" is missing; add one of {", ".join(_KINDS)}')
    kind = choose("kind of block", kinds[0], _KINDS)
    return _KINDS[kind](**{key: given for key, given in value.items() if key.lower() != "kind"})


class _InJsonSchema:
    """Describes an entry as one of the kinds. A `Controller` is Python code, which no file holds."""

    @staticmethod
    def __get_pydantic_json_schema__(_: object, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        kinds = []
        for kind, block in _KINDS.items():
            if block is not Controller:
                schema = block.model_json_schema()
                schema["properties"] = {"kind": {"const": kind}} | schema["properties"]
                kinds.append(schema | {"required": ["kind", *schema["required"]]})
        return {"oneOf": kinds}


AnyBlock = Annotated[
    Block, PlainValidator(_block), PlainSerializer(lambda block: block.to_dict()), _InJsonSchema
]
