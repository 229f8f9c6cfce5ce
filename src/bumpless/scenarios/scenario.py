"""A scenario: everything that decides a run."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, cast

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from bumpless.controllers.structure import STABILISING, Structure
from bumpless.engine.compiler.program import MOST_MIXED_STREAMS
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.spec import Names, Number, Spec, Time, Whole, one_of
from bumpless.reconfig.diagnosis.entry import Diagnoser
from bumpless.reconfig.faults import Fault
from bumpless.reconfig.rules import Reconfigure
from bumpless.reconfig.spares import Spare
from bumpless.scenarios.catalogue import as_stored, is_plant_path, load_plant
from bumpless.scenarios.changes import Disturbance, Manual, SetPoint

FORMAT_VERSION = 1


def _known_version(version: object) -> object:
    if version != FORMAT_VERSION:
        raise InputError(f"this Bumpless reads version {FORMAT_VERSION}, not {version!r}; upgrade Bumpless")
    return version


def _plant(value: object) -> str | Plant:
    """A file is read at once, so that the value no longer depends on it."""
    if is_plant_path(value) or isinstance(value, Mapping):
        return load_plant(cast(Any, value))
    if not isinstance(value, str | Plant):
        raise InputError(
            f'expected the name of a plant, as in "bumpless list plants", or its file, not {value!r:.60}'
        )
    return value


def _usual_size(mix: tuple[tuple[int, float], ...]) -> tuple[tuple[int, float], ...]:
    if len(dict(mix)) < len(mix) or len(mix) > MOST_MIXED_STREAMS:
        raise InputError(f"it takes at most {MOST_MIXED_STREAMS} runs, each once; remove some")
    if mix and abs(sum(weight * weight for _, weight in mix) - 1) > 1e-3:
        raise InputError("the squares of the weights must add up to 1, or the noise changes size; scale them")
    return mix


PlantOrName = Annotated[
    str | Plant,
    PlainValidator(_plant, json_schema_input_type=str | dict[str, str]),
    PlainSerializer(as_stored),
]


class Definitions(Spec):
    """Spares, structures, rules and diagnosers: what a file that scenarios include may hold."""

    format_version: Annotated[int, BeforeValidator(_known_version)] = FORMAT_VERSION
    description: str = ""
    include: Names = ()
    spares: tuple[Spare, ...] = ()
    reconfigure: tuple[Reconfigure, ...] = ()
    structures: dict[str, Structure] = Field(default_factory=dict)
    diagnosers: tuple[Diagnoser, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _version_first(cls, values: Any) -> Any:
        """A newer file's unknown keys are not the user's mistake."""
        if isinstance(values, dict) and "format_version" in values:
            _known_version(values["format_version"])
        return values

    @model_validator(mode="after")
    def _distinct_structures(self) -> Self:
        if len({name.casefold() for name in self.structures}) < len(self.structures):
            raise InputError("two structures' names differ only in letter case; rename one")
        return self

    def to_toml(self) -> str:
        """The text of a file that loads as this value."""
        return as_toml(self.to_dict())


def as_toml(content: Mapping[str, Any]) -> str:
    """The text of a file with this content. A plant file in it comes last, and keeps its lines."""
    import tomli_w

    rest = {"format_version": FORMAT_VERSION, **content}
    if not isinstance(rest.get("plant"), dict):
        return str(tomli_w.dumps(rest))
    plant = {"plant": rest.pop("plant")}
    return f"{tomli_w.dumps(rest)}\n{tomli_w.dumps(plant, multiline_strings=True)}"


class Scenario(Definitions):
    """A plant under a control structure, and all that happens to it.

    Times are texts such as "90 min", or numbers in the plant's own unit. Where the default is None,
    the plant's own applies.

    Attributes
    ----------
    plant
        A plant's name, the path of a plant file, or a `Plant`.
    structure
        The starting structure: a built-in one, or one of `structures`.
    seed, run
        Together they decide the noise and the random disturbances. A study numbers its runs with `run`.
    noise_mix
        Pairs of a run and a weight. Noise and random disturbances are then that mix of those runs'.
    period, record_every
        The control period, and the interval between records.
    diagnosis_delay
        The time from a fault to its diagnosis, which is perfect unless there are `diagnosers`.
    switch_ramp
        The time over which, after a switch, set points and released valves go where they belong.
    released_valves
        "nominal" returns a valve that no loop drives any longer; "hold" leaves it.
    integrator
        "native", or one of the slow references "cvodes" and "scipy".
    parameters
        Values for the plant's parameters, by name.
    spares
        Further transmitters and bypass valves.
    start
        "nominal" starts at the operating point of `mode`. "steady" starts where the plant rests under
        these `parameters` and the starting structure, which is then the run's operating point.
    initial
        Values for states at t = 0, by name. The others start as `start` says.
    record
        States whose trajectories are kept.
    include
        Files that hold further spares, structures, reconfiguration rules and diagnosers.
    """

    name: str = ""
    plant: PlantOrName
    structure: str = STABILISING
    duration: Time
    seed: Annotated[Whole, Field(ge=0)] = 1
    run: Annotated[Whole, Field(ge=0)] = 0
    noise: bool = True
    noise_mix: Annotated[tuple[tuple[Whole, Number], ...], AfterValidator(_usual_size)] = ()
    period: Time | None = None
    record_every: Time | None = None
    diagnosis_delay: Time | None = None
    switch_ramp: Time | None = None
    released_valves: Annotated[str, one_of("choice", "nominal", "hold")] | None = None
    mode: Annotated[str, BeforeValidator(str, json_schema_input_type=str | int)] = "base"
    integrator: Annotated[str, one_of("integrator", "native", "cvodes", "scipy")] = "native"
    parameters: dict[str, Number] = Field(default_factory=dict)
    start: Annotated[str, one_of("start", "nominal", "steady")] = "nominal"
    initial: dict[str, Number] = Field(default_factory=dict)
    record: Names = ()
    faults: tuple[Fault, ...] = ()
    disturbances: tuple[Disturbance, ...] = ()
    setpoints: tuple[SetPoint, ...] = ()
    manual: tuple[Manual, ...] = ()
