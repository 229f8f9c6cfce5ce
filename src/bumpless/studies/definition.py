"""A study as a frozen value, and its file."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from bumpless.model.errors import InputError, at_place, choose, unknown
from bumpless.model.files import PathLike, is_file
from bumpless.model.plant import Plant
from bumpless.model.spec import Names, Spec, Time, Whole, one_of
from bumpless.model.toml import read_toml
from bumpless.results.storage import is_stored
from bumpless.scenarios.catalogue import as_stored, builtin_studies, load_plant
from bumpless.scenarios.files import find_scenario, named_after, with_plant_read
from bumpless.scenarios.scenario import FORMAT_VERSION, Definitions, PlantOrName, Scenario, as_toml
from bumpless.studies.cases import expand
from bumpless.studies.draws import Draws
from bumpless.studies.failures import FAILURES, without_years
from bumpless.studies.results.precision import Precision
from bumpless.studies.sampling import RANDOM, SAMPLINGS
from bumpless.studies.variations import variation

MAX_RUNS = 10_000_000
_MAX_DEPTH = 40


def _sampling(value: object) -> str:
    name = str(value).strip().lower().replace(" ", "_").replace("-", "_")
    return choose("sampling", {"lhs": "latin_hypercube"}.get(name, name), SAMPLINGS)


def _precision(value: object) -> str:
    Precision.of(value)
    return str(value)


class Settings(Spec):
    """The keys that hold for a whole study."""

    plant: PlantOrName
    runs: Annotated[Whole, Field(ge=1)]
    name: str = ""
    description: str = ""
    seed: Annotated[Whole, Field(ge=0)] = 1
    run: Annotated[Whole, Field(ge=0)] = 0
    sampling: Annotated[str, BeforeValidator(_sampling)] = RANDOM
    trajectories: Annotated[str, one_of("choice", "none", "tripped", "all")] | None = None
    signals: Names | None = None
    metrics: Names | None = None
    precision: Annotated[str, BeforeValidator(_precision)] | None = None
    downtime: Annotated[Time, BeforeValidator(without_years)] = 0.0
    production: str | None = None


class Study:
    """A scenario that is run many times, and in which any value may be drawn or swept.

    It takes the keys of a `Scenario`. Anywhere in them, a value may be `{"uniform": [low, high]}`,
    `{"log_uniform": [low, high]}`, `{"normal": [mean, deviation]}` (perhaps with `"within": [low, high]`),
    `{"choice": [...]}` (perhaps with `"weights": [...]`) or `{"each": [...]}`. Every combination of `each`
    values is a case, and all cases get the same draws and noise.

    Parameters
    ----------
    base
        A scenario, study or table to start from. The other keys change it; `**{"faults.1.at": ...}` reaches
        into it.
    runs
        The number of runs in each case. They get the noise of the scenario's `run`, the next, and so on.
    sampling
        "random", "latin_hypercube" or "sobol".
    trajectories
        The runs whose trajectories are kept: "none", "tripped" or "all". By default none, unless
        `signals` are named.
    signals
        The signals whose trajectories are kept; by default all.
    metrics
        The outputs and inputs that get IAE, e_max and Eu in each row; by default all.
    precision
        Stops the study once every interval is this narrow: "1 %" for half its width, or "2x" for the factor
        between its ends. `runs` is then the most that a case may take.
    failures
        Faults that come at random. Each has `mttf` and perhaps `mttr` in place of `at` and `until`.
    downtime, production
        The time that a trip costs, and the output whose shortfall counts as production lost.
    """

    def __init__(self, base: Scenario | Study | Mapping[str, Any] | None = None, /, **values: Any) -> None:
        written: dict[str, Any] = {}
        if isinstance(base, Study):
            written = base.to_dict() | {"plant": base.settings.plant}
        elif isinstance(base, Scenario):
            written = base.to_dict() | {"plant": base.plant}
        elif isinstance(base, Mapping):
            written = _changed(written, base)
        elif base is not None:
            raise InputError(f"expected a Scenario, but got {base!r:.60}; for a file, call load_study")
        self._build(_changed(written, values), base._folder if isinstance(base, Study) else Path.cwd())

    def _build(self, written: dict[str, Any], folder: Path) -> None:
        Definitions(format_version=written.pop("format_version", FORMAT_VERSION))
        for key, value in written.items():
            if key not in (known := [*Settings.model_fields, *Scenario.model_fields, FAILURES]):
                raise unknown("key", key, known)
            if key in Settings.model_fields and variation(value, (key,)):
                raise InputError(
                    f"{key} holds for the whole study and cannot vary; make a study for each value"
                )
        self._written, self._folder = written, folder
        self.settings = settings = Settings(
            **{k: x for k, x in written.items() if k in Settings.model_fields}
        )
        if settings.trajectories == "none" and settings.signals is not None:
            raise InputError('signals chooses trajectories, but trajectories = "none"; remove one of the two')
        plant = load_plant(settings.plant)
        scenario = {key: value for key, value in written.items() if key not in Settings.model_fields}
        self.cases = expand(scenario | {"seed": settings.seed, "run": settings.run}, plant, folder)
        if settings.runs * len(self.cases) > MAX_RUNS:
            raise InputError(
                f"it has {settings.runs * len(self.cases):,} runs in all, and the limit is {MAX_RUNS:,}; "
                "split it into studies with different seeds"
            )
        draws = Draws(self.cases, settings.plant, plant.time_unit)
        for case in range(len(self.cases)):
            draws.scenario(case, 0, [0.5] * len(draws.dimensions), {})
        self._frozen = True

    def replace(self, **changes: Any) -> Study:
        """A copy with some values changed, checked like a new one."""
        return Study(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """The study as plain data."""
        return copy.deepcopy(self._written | {"plant": as_stored(self.settings.plant)})

    def to_toml(self) -> str:
        """The text of a file that loads as this study."""
        return as_toml(self.to_dict())

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_frozen"):
            raise AttributeError(f"a study cannot be changed; make a copy with study.replace({name}=…)")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and (self.settings, self.cases) == (other.settings, other.cases)

    def __hash__(self) -> int:
        return hash(self.settings)

    def __repr__(self) -> str:
        return f"<Study {self.settings.name or 'unnamed'}: {len(self.cases)} × {self.settings.runs:,} runs>"


def load_study(source: PathLike, **changes: Any) -> Study:
    """The study in a TOML file, or the built-in one of this name, perhaps with changes such as `runs=100`.

    With `runs` among the changes, a scenario will do as well.
    """
    return read_study(source, {}, changes)


def read_study(source: PathLike, defaults: Mapping[str, Any], changes: Mapping[str, Any]) -> Study:
    """`load_study`, with `defaults` for the keys that the file lacks."""
    path = builtin_studies().get(str(source).strip().casefold()) if not is_file(source) else None
    if path is None and is_stored(source):
        raise InputError(f"{source} holds results; name the study's TOML file, or call load_study_result")
    try:
        path = path or find_scenario(source)
    except InputError:
        raise unknown("file or built-in study", source, builtin_studies()) from None
    content = read_toml(path)
    with at_place(source):
        own = named_after(path, content)
        own = own if "plant" in map(str.lower, changes) else with_plant_read(own, path.parent)
        written = _changed(_changed(dict(defaults), own), changes)
        if "runs" not in written:
            raise InputError('it has no "runs", so it is a scenario; add runs = 1000 above its first table')
        study = Study.__new__(Study)
        study._build(written, path.resolve().parent)
    return study


def _changed(written: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`written` with the changes made, each at a key or a dotted path. None removes a key."""
    if len({key.lower() for key in changes}) < len(changes):
        raise InputError("a key is given twice, in different letter case; keep one")
    for path, value in changes.items():
        with at_place(path):
            holder, key = _locate(written, path)
            holder[key] = value if isinstance(value, Plant) else as_plain_data(value)
            if value is None:
                del holder[key]
    return written


def _locate(written: dict[str, Any], path: str) -> tuple[Any, Any]:
    """The table or list that a dotted path ends in, and the key or index there."""
    first, *rest = path.split(".")
    holder: Any = written
    key: Any = first.lower()
    for depth, step in enumerate(rest):
        if key in ("parameters", "initial", "structures") and holder is written:
            holder.setdefault(key, {})
        if isinstance(holder, dict) and key not in holder:
            raise _nothing_to_reach_into([first.lower(), *rest[:depth]], holder)
        holder = holder[key]
        if isinstance(holder, list):
            if not (step.isdecimal() and 1 <= int(step) <= len(holder)):
                raise InputError(f'there is no entry "{step}"; the list has {len(holder)}, counted from 1')
            key = int(step) - 1
        elif isinstance(holder, dict) and not variation(holder, (first.lower(), *rest[:depth])):
            key = next((name for name in holder if name.casefold() == step.casefold()), step)
        else:
            raise InputError(
                f'"{step}" cannot be reached inside a single, drawn or swept value; replace that'
            )
    return holder, key


def _nothing_to_reach_into(place: list[str], holder: dict[str, Any]) -> InputError:
    match place:
        case ["structures", name]:
            own = f" ({', '.join(holder)})" if holder else ""
            return InputError(
                f'"{name}" is not among the structures that the study itself states'
                f"{own}; to vary a built-in or included one, state a "
                "structure with it as its base, and repeat the loop that is to vary"
            )
        case [key] if key in Scenario.model_fields:
            return InputError(f"the study states no {key} to reach into; give {key} as a whole")
        case [key]:
            return unknown("key", key, Scenario.model_fields)
    return unknown("key", place[-1], holder)


def as_plain_data(value: Any, depth: int = 0) -> Any:
    """A copy that is made of what TOML and JSON both hold."""
    if depth > _MAX_DEPTH:
        raise InputError(f"it is nested more than {_MAX_DEPTH} deep; simplify it")
    if isinstance(value, Spec):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_plain_data(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [as_plain_data(item, depth + 1) for item in value]
    if isinstance(value, Path):
        return str(value)
    if value is None or isinstance(value, str | numbers.Real):
        return value
    remedy = "; give a function to a Diagnoser or Controller, and that to the study" * callable(value)
    raise InputError(f"expected numbers, texts, lists and tables, but got {value!r:.60}{remedy}")
