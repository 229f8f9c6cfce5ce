"""A campaign: what a structure must withstand, and what counts as withstanding it."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from bumpless.commissioning.drawn import spelling
from bumpless.commissioning.drawn.spelling import AmountOrDraw, NumberOrDraw, SizeOrDraw, TimeOrDraw
from bumpless.model.errors import InputError, at_place
from bumpless.model.files import PathLike, user_path
from bumpless.model.library import library_part
from bumpless.model.plant import Plant
from bumpless.model.spec import Amount, Names, Number, Spec, Time, Whole, one_of
from bumpless.model.toml import read_toml
from bumpless.scenarios.changes import Disturbance, SetPoint
from bumpless.scenarios.files import find_scenario, load_scenario, with_includes, with_plant_read
from bumpless.scenarios.scenario import Definitions, PlantOrName
from bumpless.scenarios.series import with_file_read

MAX_SEEDS = 1000
_CHANGES: dict[str, Any] = {"disturbances": Disturbance, "setpoints": SetPoint}


class Situation(Spec):
    """All that a trial's scenario says of its own. Faults are added separately."""

    name: str
    duration: Time
    disturbances: tuple[spelling.DisturbanceWithDraws, ...] = ()
    setpoints: tuple[spelling.SetPointWithDraws, ...] = ()
    initial: dict[str, NumberOrDraw] = Field(default_factory=dict)


class FaultCase(Spec):
    """One fault of a campaign: the same `kind` and size on each part in `target`, all at once.

    `scenarios` names the fault scenarios that it is tried in; by default all.
    """

    name: str = ""
    kind: str
    target: Annotated[Names, Field(min_length=1)]
    value: SizeOrDraw | None = None
    offset: AmountOrDraw | None = None
    jump: AmountOrDraw | None = None
    at: TimeOrDraw | None = None
    scenarios: Names = ()


class Requirements(Spec):
    """What every run must meet, beyond not tripping.

    Attributes
    ----------
    margin
        By signal, the least distance to its trip limits, in its unit.
    iae, totals
        By signal the largest IAE, and by name the largest total, such as the operating cost.
    saturation
        The largest share of the time that a moving valve may spend at an end of its range.
    no_alarm
        Whether an alarm counts like a trip.
    allow_interlocks
        Whether a run may end with an interlock tripped.
    """

    margin: dict[str, Number] = Field(default_factory=dict)
    iae: dict[str, Number] = Field(default_factory=dict)
    totals: dict[str, Number] = Field(default_factory=dict)
    saturation: Amount | None = None
    no_alarm: bool = False
    allow_interlocks: bool = False


def _name_or_table(value: object, handler: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(value, str):
        return value
    if not isinstance(value, dict | Situation):
        raise InputError("expected a scenario's name or file, or a table with name and duration")
    return handler(Situation(**value) if isinstance(value, dict) else value)


Situations = tuple[Annotated[str | Situation, WrapValidator(_name_or_table)], ...]


class Campaign(Definitions):
    """The trials for `validate`, `tune_by_simulation` and `harden`. What is None is the plant's default.

    The sizes and times of faults, disturbances and set points, and `initial`, `parameters` and
    `diagnosis_delay`, may be draws as in a `Study`, such as `{"uniform": [10, 70]}`. Each run gets its own.

    Attributes
    ----------
    candidates, structure
        The structures to validate, and the one to tune or harden. Either stands in for the other.
    scenarios
        The fault-free trials: tables, or scenarios whose duration, disturbances and set points are taken.
    faults, fault_at, fault_scenarios
        The faults, by default each valve of the structure stuck and each of its sensors lost; when they
        come; and the trials that each is put in.
    pairs
        Whether to try every two of the faults together too.
    requirements, fault_requirements
        For the fault-free trials, and for those with a fault.
    coverage
        The share of the faults that a candidate must withstand to pass, such as "100 %".
    product
        The outputs that say whether the product is on specification, in rate and quality.
    fastest_switch
        The shortest time from a fault to the switch that a plan may ask for, where the plant would not last
        until `diagnosis_delay`. By default it may not ask for less.
    seeds, seed
        How many runs each trial gets, and the seed of their noise and draws.
    """

    plant: PlantOrName
    candidates: Names = ()
    structure: str | None = None
    scenarios: Situations | None = None
    faults: tuple[FaultCase, ...] | None = None
    fault_at: TimeOrDraw | None = None
    fault_scenarios: Situations | None = None
    pairs: bool = False
    requirements: Requirements | None = None
    fault_requirements: Requirements | None = None
    coverage: Amount = 0.0
    product: Names | None = None
    seeds: Annotated[Whole, Field(ge=1, le=MAX_SEEDS)] = 3
    seed: Annotated[Whole, Field(ge=0)] = 1
    noise: bool = True
    mode: Annotated[str, BeforeValidator(str)] = "base"
    period: Time | None = None
    diagnosis_delay: TimeOrDraw | None = None
    fastest_switch: Time | None = None
    parameters: dict[str, NumberOrDraw] = Field(default_factory=dict)
    start: Annotated[str, one_of("start", "nominal", "steady")] = "nominal"

    @model_validator(mode="before")
    @classmethod
    def _draws_in_their_places(cls, values: Any) -> Any:
        if isinstance(values, dict):
            spelling.refuse_misplaced_draws(values)
        return values


def load_campaign(path: PathLike) -> Campaign:
    """The campaign in a TOML file. It needs no other file afterwards."""
    content, folder = read_toml(path), user_path(path).parent
    with at_place(path):
        if any(key.lower() == "duration" for key in content):
            raise InputError(
                'it has "duration", like a scenario; a campaign lists it in scenarios = ["FILE"]'
            )
        return with_files_read(
            Campaign(**with_plant_read(content, folder)), folder, (user_path(path).resolve(),)
        )


def usual_campaign(plant: Plant) -> Campaign | None:
    """The campaign that comes with a plant, if one does."""

    def read(**content: Any) -> Campaign:
        if "plant" in content:
            raise InputError('a plant\'s own campaign names no plant; remove the key "plant"')
        campaign = Campaign(plant=plant, **content)
        situations = (*(campaign.scenarios or ()), *(campaign.fault_scenarios or ()))
        if plant.file and (campaign.include or any(map(_names_a_file, situations))):
            raise InputError("a plant file is stored whole, so it names no other file; write that out here")
        return with_files_read(campaign, plant.library or Path())

    return library_part(plant, "campaign", read)


def _names_a_file(situation: str | Situation) -> bool:
    return isinstance(situation, str) or any(
        isinstance(spelling.without_draws(kind, entry).series, str)
        for key, kind in _CHANGES.items()
        for entry in getattr(situation, key)
    )


def with_files_read(campaign: Campaign, folder: Path = Path(), within: tuple[Path, ...] = ()) -> Campaign:
    """The campaign with its includes, scenarios and series, which are relative to `folder`, read in."""
    campaign = with_includes(campaign, folder, within)
    for key in ("scenarios", "fault_scenarios"):
        if getattr(campaign, key) is not None:
            with at_place(key):
                situations = [_situation(each, campaign, folder) for each in getattr(campaign, key)]
                if len({each.name.casefold() for each in situations}) < len(situations):
                    raise InputError("two have the same name; rename one")
            campaign = campaign.replace(**{key: situations})
    return campaign


def _situation(given: str | Situation, campaign: Campaign, folder: Path) -> Situation:
    if isinstance(given, str):
        scenario = load_scenario(folder / given if (folder / given).is_file() else find_scenario(given))
        if scenario.faults or scenario.manual:
            raise InputError(
                f"{given} has faults or manual moves; leave them out, and list faults in the campaign"
            )
        return Situation(**{key: getattr(scenario, key) for key in Situation.model_fields})

    def read(
        kind: type[spelling.Change], entry: spelling.Change | spelling.Written
    ) -> spelling.Change | spelling.Written:
        whole = with_file_read(spelling.without_draws(kind, entry), campaign.plant, folder)
        return whole.to_dict() | spelling.draws_in(entry) if isinstance(entry, dict) else whole

    return given.replace(
        **{key: [read(kind, x) for x in getattr(given, key)] for key, kind in _CHANGES.items()}
    )
