"""Turns the text of a plant file into calls of `PlantBuilder`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np

from bumpless.design.dynamics.linear_plants import refuse_hidden_growth
from bumpless.model.builder import PlantBuilder
from bumpless.model.errors import InputError, at_place, unknown
from bumpless.model.files import PathLike, read_text, user_path
from bumpless.model.formulas.evaluation import Function, value_of_tree
from bumpless.model.operations import first_undefined, in_file_words
from bumpless.model.plant import Defaults, Plant, fold_name
from bumpless.model.plant_text import PlantText
from bumpless.model.spec import as_number
from bumpless.model.units import parse_time
from bumpless.scenarios.plant_files import entries
from bumpless.scenarios.plant_files.definitions import Definition, Definitions, entry_of
from bumpless.scenarios.plant_files.expansion import DELAY, element_name, parser_of
from bumpless.scenarios.plant_files.linear import FileWriter

MAX_BYTES = 2 * 2**20
MAX_DELAYS, MAX_MODES = 500, 50
_RAMP_PERIODS = 100
_DEFAULTS = tuple(each.name for each in fields(Defaults))
_SIGNALS = ("parameters", "inputs", "disturbances", "states")


def read_plant(path: PathLike) -> Plant:
    """The plant in a file."""
    return plant_from(PlantText(user_path(path).stem, read_text(path), str(path)))


def stored_plant(table: Mapping[str, Any]) -> Plant:
    """The plant in the table that stored results have in place of its file."""
    if set(table) != {"name", "text"} or not all(isinstance(each, str) for each in table.values()):
        raise InputError("expected a plant's name or file; as a table, it has the texts name and text alone")
    return plant_from(PlantText(table["name"], table["text"], f'the stored plant "{table["name"]}"'))


_in_use: WeakValueDictionary[PlantText, Plant] = WeakValueDictionary()


@lru_cache(maxsize=32)
def plant_from(file: PlantText) -> Plant:
    """The same text gives the same object, so that its kernels are compiled once and results compare."""
    if len(file.text.encode(errors="replace")) > MAX_BYTES:
        raise InputError(
            f"{file.origin} is larger than the limit of {MAX_BYTES // 2**20} MiB for a plant file; "
            "write repeated equations as arrays"
        )
    if file.name and any(key.lower() == "name" and name for key, name in file.content.items()):
        return plant_from(replace(file, name=""))  # then it is the same plant under any file name
    return _in_use.get(file) or _in_use.setdefault(file, _Reader(file).plant())


def _header(file: PlantText) -> tuple[entries.Header, Defaults]:
    content = {key.lower(): value for key, value in file.content.items()}
    keys: tuple[str, ...] = ()
    try:
        if (version := content.get("format_version", entries.FORMAT_VERSION)) != entries.FORMAT_VERSION:
            keys = ("format_version",)
            raise InputError(
                f"this Bumpless reads version {entries.FORMAT_VERSION}, not {version!r:.60}; upgrade Bumpless"
            )
        if "plant" in content:
            raise InputError("it names a plant, so it is not one itself; name the file with the equations")
        for key in (key for key in content if key not in (*entries.Header.model_fields, *_DEFAULTS)):
            keys = (key,)
            raise unknown("key", key, (*entries.Header.model_fields, *_DEFAULTS))
        header = entries.Header(**{k: x for k, x in file.content.items() if k.lower() not in _DEFAULTS})
        timing = entries.Timing(**{k: x for k, x in file.content.items() if k.lower() in _DEFAULTS})
        stated = timing.model_dump(exclude_unset=True)
        return header, Defaults(**{"switch_ramp": _default_ramp(header, timing)} | stated)
    except InputError as error:
        if not keys and (start := re.match(r"(\w+)(?: #\d+|\.[^:]*)*: ", str(error))) and start[1] in content:
            raise InputError(f"{file.origin}, line {file.line(start[1])}, {error}") from None
        raise InputError(f"{file.place(*keys)}: {error}") from None


class _Reader:
    def __init__(self, file: PlantText) -> None:
        self.file, (self.header, self.defaults) = file, _header(file)
        self.definitions = Definitions(file, self.header)
        self.at, self.scope = self.definitions.at, self.definitions.scope
        name = self.header.name.strip() or file.name or "plant"
        self.builder = PlantBuilder(name, time_unit=self.header.time_unit, title=self.header.title)
        self.values: dict[str, ca.SX] = {}
        self.readings: dict[str, ca.SX] = {}
        self.by_tag: dict[str, Definition] = {}
        """By the tag in the form of `fold_name`."""
        self._functions = self.scope.functions | {DELAY: Function(self._delayed, 2)}
        self._delays: dict[tuple[int, object], ca.SX] = {}
        self._delayed_values: list[ca.SX] = []

    def plant(self) -> Plant:
        self._declare_signals()
        linear = FileWriter(self.builder, self.header.time_unit, self.definitions, self.values)
        self._state_equations(linear)
        self._declare_outputs()
        self._declare_limits_and_totals()
        self._declare_points()
        with self.at("key_signals"):
            key_signals = [
                self._tag(x) for name in self.header.key_signals for x in self._find(name, "outputs")
            ]
        aliases = {}
        for alias, name in self.header.aliases.items():
            with self.at("aliases", alias):
                aliases[alias] = self._tag(self._find_one(name, "outputs", *_SIGNALS))
                if self.by_tag.get(fold_name(alias)):
                    raise InputError("a signal has this name, whatever the letter case; choose another")
        try:
            plant = self.builder.build(
                self.defaults, key_signals=key_signals, aliases=aliases, at_rest=self.header.at_rest
            )
            plant.operating_point()
            if linear.shared_parts > 1:
                refuse_hidden_growth(plant)
        except InputError as error:
            raise self._placed(error) from None
        self._check_finite(plant)
        return replace(plant, file=self.file)

    def _declare_signals(self) -> None:
        builder, values = self.builder, self.values
        for table in ("parameters", "states", "disturbances", "inputs"):
            for each in self.definitions.of(table):
                with self.at(*each.keys, indices=each.indices):
                    values[each.name] = self._declared(each)
        for each in self.definitions.of("inputs"):
            if "sticks" in each.trees:
                builder.sticks(values[each.name], self._of_disturbances(each, "sticks"))
        for each in self.definitions.of("random"):
            size, timing = self._of_disturbances(each, "size"), each.entry.model_dump(exclude={"size"})
            with self.at(*each.keys):
                values[each.name] = builder.random_signal(each.name, size, **timing)

    def _declared(self, signal: Definition) -> ca.SX:
        tag, value, entry = self._new_tag(signal), signal.value, signal.entry
        if signal.table == "parameters":
            return self.builder.parameter(tag, value, entry.unit, source=entry.source)
        keys: dict[str, Any] = {"name": entry.name and signal.numbered(entry.name)}
        if signal.table == "states":
            return self.builder.state(tag, value, entry.unit, **keys, record=entry.record)
        keys |= {"limits": entry.limits, "scale": entry.scale}
        if signal.table == "disturbances":
            return self.builder.disturbance(tag, value, entry.unit, **keys, switched_on=entry.switched_on)
        if entry.position is not None:
            keys["position"] = self.values[
                self._find_one(entry.position, "states", indices=signal.indices).name
            ]
        return self.builder.input(tag, value, entry.unit, **keys)

    def _of_disturbances(self, definition: Definition, key: str) -> ca.SX:
        with self.at(*definition.keys, key):
            for name in definition.uses:
                if self.definitions.named[name].table != "disturbances":
                    raise InputError(f'it can use only disturbances and constants, but uses "{name}"')
        return self._value(definition, key)

    def _state_equations(self, linear: FileWriter) -> None:
        definitions = self.definitions
        for system, results in definitions.sampled:
            with self.at(*results[0].keys):
                outputs = linear.sampled(results[0].stem, system)
            self.values.update(zip((each.name for each in results), outputs, strict=True))
        formulas = definitions.in_order([*definitions.of("let"), *definitions.of("transfers")])
        unknowns = definitions.of("algebraic")
        failures: list[InputError] = []

        def residuals(column: ca.SX) -> ca.SX:
            self.values.update(zip((each.name for each in unknowns), ca.vertsplit(column), strict=False))
            try:
                for each in formulas:
                    parts = {key: self._value(each, key) for key in each.trees}
                    self.values[each.name] = (
                        parts["formula"] if each.table == "let" else linear.row(each, parts)
                    )
                return ca.vertcat(*(self._value(each, "equation") for each in unknowns))
            except InputError as error:
                failures.append(error)  # it has its line already
                raise

        if not unknowns:
            residuals(ca.SX(0, 1))
        else:
            try:
                self.builder.root([x.name for x in unknowns], residuals, [x.value for x in unknowns])
            except InputError as error:
                raise failures[0] if failures else self._placed(error) from None
        for each in definitions.of("states"):
            self.builder.derivative(self.values[each.name], self._value(each, "rate"))

    def _declare_outputs(self) -> None:
        outputs = self.definitions.of("outputs")
        derived = [each for each in outputs if "derived" in each.trees]
        for each in (*(x for x in outputs if "derived" not in x.trees), *self.definitions.in_order(derived)):
            entry = each.entry
            value = self._value(each, "derived" if "derived" in each.trees else "of")
            with self.at(*each.keys, indices=each.indices):
                tag = self._new_tag(each)
                named = {"name": entry.name and each.numbered(entry.name), "scale": entry.scale}
                if "derived" in each.trees:
                    self.readings[each.name] = self.builder.derived(tag, value, entry.unit, **named)
                    continue
                sensor = {"noise": entry.noise, "analyser_period": entry.analyser_period}
                reading = self.readings[each.name] = self.builder.output(
                    tag, value, entry.unit, **named, **sensor
                )
                words = (named["name"] or tag).replace("_", " ")
                for action in ("trip", "alarm"):
                    ends = {side: getattr(entry, f"{action}_{side}") for side in ("low", "high")}
                    if ends := {side: end for side, end in ends.items() if end is not None}:
                        self.builder.limit(reading, words, **ends, trips=action == "trip")

    def _declare_limits_and_totals(self) -> None:
        for limit in self.header.limits:
            with self.at("limits"):
                for output in self._find(limit.of, "outputs"):
                    self.builder.limit(self.readings[output.name], **limit.model_dump(exclude={"of"}))
        for name, written in self.header.totals.items():
            with self.at("totals", name):
                total = entry_of(entries.Total, written)
                of, per = (
                    x and self.readings[self._find_one(x, "outputs").name] for x in (total.of, total.per)
                )
                self.builder.total(name, of, total.unit, per=per)

    def _declare_points(self) -> None:
        with self.at("modes"):
            if len(self.header.modes) > MAX_MODES:
                raise InputError(f"a plant may have {MAX_MODES} modes; keep fewer")
        for name, table in self.header.modes.items():
            values = self._values_by_tag(table, ("modes", name), (*_SIGNALS, "outputs"))
            with self.at("modes", name):
                if name.strip().casefold() == "base":
                    raise InputError("the mode base is the values in the other tables; rename this one")
                self.builder.mode(name, values)
        if (steady := self.header.steady) is None:
            return
        hold: Mapping[str, float | None]
        if isinstance(steady.hold, dict):
            hold = self._values_by_tag(steady.hold, ("steady", "hold"), ("states", "outputs"))
        with self.at("steady", "hold"):
            if not isinstance(steady.hold, dict):
                names = entries.Steady(free=steady.hold).free
                hold = {self._tag(each): None for name in names for each in self._find(name, "states")}
        with self.at("steady", "free"):
            free = [self._tag(each) for name in steady.free for each in self._find(name, *_SIGNALS[:-1])]
        with self.at("steady"):
            self.builder.steady(hold, free)

    def _values_by_tag(
        self, table: Mapping[str, Any], keys: tuple[str, ...], kinds: Sequence[str]
    ) -> dict[str, float]:
        values = {}
        for name, given in table.items():
            with self.at(*keys, name):
                found = self._find(name, *kinds)
                numbers = given if isinstance(given, list) else [given] * len(found)
                if len(numbers) != len(found):
                    raise InputError(
                        f"it has {len(found)} element(s) but {len(numbers)} values; give one for each"
                    )
                for each, number in zip(found, numbers, strict=True):
                    is_formula = isinstance(number, str)
                    values[self._tag(each)] = (
                        self.scope.number(number, {}) if is_formula else as_number(number)
                    )
        return values

    def _value(self, definition: Definition, key: str) -> ca.SX:
        is_derived = definition.table == "outputs" and key == "derived"
        values = self.readings if is_derived else self.values
        with self.at(*definition.keys, indices=definition.indices):
            return ca.SX(value_of_tree(definition.trees[key], values.__getitem__, self._functions, ca.SX))

    def _delayed(self, source: ca.SX, time: ca.SX) -> ca.SX:
        """One history serves all the formulas that ask for the same."""
        key = source.element_hash(), float(time) if time.is_constant() else str(time.element_hash())
        if key not in self._delays:
            if len(self._delays) == MAX_DELAYS:
                raise InputError(f"a plant may have {MAX_DELAYS} delays; use fewer")
            self._delayed_values += [source, time]  # an address is a key only while its node lives
            self._delays[key] = self.builder.delayed(source, float(time) if time.is_constant() else time)
        return self._delays[key]

    def _tag(self, definition: Definition) -> str:
        is_measured = definition.table == "states" and definition.name in self.definitions.outputs
        return definition.numbered(definition.stem) + "_state" * is_measured

    def _new_tag(self, definition: Definition) -> str:
        tag = self._tag(definition)
        if other := self.by_tag.get(fold_name(tag)):
            raise InputError(
                f'scenarios ignore letter case and underscores, so they could not tell "{definition.name}" '
                f'from "{other.name}" in line {self.file.line(*other.keys)}; rename one'
            )
        self.by_tag[fold_name(tag)] = definition
        return tag

    def _find(self, text: str, *tables: str, indices: Mapping[str, float] | None = None) -> list[Definition]:
        """The signals that a text such as "level", "x", "x[N]" or "x[2..N]" names."""
        stem, ranges = parser_of(text).declaration()
        names = [element_name(stem, numbers) for numbers, _ in self.scope.each(ranges, indices or {})]
        if is_whole := not ranges and stem in self.scope.arrays:
            names = self.scope.elements(stem)
        found = []
        for name in names:
            candidates = (self.definitions.named.get(name), self.definitions.outputs.get(name))
            fitting = [each for table in tables for each in candidates if each and each.table == table]
            if not fitting and not is_whole:
                break
            found += fitting[:1]
        else:
            if found:
                return found
        kinds = " or ".join(f"[{table}]" for table in tables)
        choices = [each.name for table in tables for each in self.definitions.of(table)]
        raise InputError(f"{unknown('name', text, choices)} (it must be in {kinds}, and letter case counts)")

    def _find_one(self, text: str, *tables: str, indices: Mapping[str, float] | None = None) -> Definition:
        first, *others = self._find(text, *tables, indices=indices)
        if others:
            raise InputError(f'"{text}" is an array; name one element, such as {first.name}')
        return first

    def _placed(self, error: InputError) -> InputError:
        """The builder's error, with the line of what it is about."""
        text = in_file_words(str(error))
        if text.startswith("steady: "):
            return InputError(f"{self.file.place('steady')}: {text.removeprefix('steady: ')}")
        quoted = re.findall('"([^"]+)"', text)
        found = (self.definitions.named.get(x) or self.by_tag.get(fold_name(x)) for x in quoted)
        return InputError(f"{self.file.place(*next((x.keys for x in found if x), ()))}: {text}")

    def _check_finite(self, plant: Plant) -> None:
        point = plant.operating_point()
        causes = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
        if all(x.is_regular() for x in plant.equations(*([point[x.tag] for x in part] for part in causes))):
            return
        expressions = plant.at_rest(ca.vertcat(plant.derivatives, plant.true_outputs))
        place, cause = first_undefined(expressions, lambda x: np.array([point[x.name()]])) or (
            0,
            "is infinite",
        )
        signal = (*plant.states, *plant.outputs)[place]
        definition = self.by_tag.get(fold_name(signal.tag))
        with self.at(
            *(definition.keys if definition else ()), indices=definition.indices if definition else None
        ):
            what = "the rate" if place < len(plant.states) else "the value"
            raise InputError(f'at the operating point, {what} of "{signal.tag}" {in_file_words(cause)}')


def _default_ramp(header: entries.Header, timing: entries.Timing) -> float:
    """Without a ramp, a switch would step the valves one period later."""
    with at_place("period"):
        return _RAMP_PERIODS * parse_time(timing.period, header.time_unit)
