"""Every name that a plant file defines, with its formulas written out and put in order."""

import graphlib
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bumpless.model.errors import InputError
from bumpless.model.formulas.evaluation import Function
from bumpless.model.formulas.syntax import Chain, Name, Node
from bumpless.model.lookup import lookup
from bumpless.model.plant_text import PlantText
from bumpless.model.spec import Spec
from bumpless.scenarios.plant_files import entries
from bumpless.scenarios.plant_files.expansion import REPEATED, Indices, Scope, element_name, parsed, parser_of

MOST = {
    "states": 5000,
    "outputs": 2500,
    "parameters": 5000,
    "algebraic": 1000,
    "inputs": 500,
    "disturbances": 500,
    "transfers": 500,
    "sampled": 500,
    "random": 100,
    "let": 100_000,
    "constants": 100_000,
}
"""The elements that each table may define."""
_KINDS: dict[str, tuple[type[Spec], str]] = {
    "parameters": (entries.Parameter, "value"),
    "inputs": (entries.Input, "value"),
    "disturbances": (entries.Disturbance, "value"),
    "states": (entries.State, ""),
    "random": (entries.RandomSignal, ""),
    "algebraic": (entries.Unknown, ""),
    "let": (entries.Let, "formula"),
    "outputs": (entries.Output, "of"),
}
"""By table, what an entry holds, and the key that may stand alone in place of the entry."""
_FORMULAS = ("rate", "formula", "equation", "of", "derived", "size", "sticks")
_LONGEST_CIRCLE = 8
_SAMPLES = 5


@dataclass
class Definition:
    """One single name, or one element of an array."""

    table: str
    keys: tuple[str, ...]
    """Where the file states it."""
    stem: str
    numbers: tuple[int, ...]
    entry: Any
    indices: Indices = field(default_factory=dict)
    value: float = 0.0
    trees: dict[str, Node] = field(default_factory=dict)
    uses: dict[str, None] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return element_name(self.stem, self.numbers)

    def numbered(self, stem: str) -> str:
        """x3 for x[3], and x3x2 for x[3, 2]. Tags ignore underscores, so those cannot part the numbers."""
        numbers = "x".join(str(number).replace("-", "minus") for number in self.numbers)
        return stem + "_" * bool(numbers and stem[-1].isdigit()) + numbers


class Definitions:
    def __init__(self, file: PlantText, header: entries.Header) -> None:
        self.file, self.scope = file, Scope(header.time_unit)
        self.named: dict[str, Definition] = {}
        self.outputs: dict[str, Definition] = {}
        """Apart, since an output may be named like what it measures."""
        self._counts: Counter[str] = Counter()
        for key, written in header.constants.items():
            self._add("constants", key, written, entries.Constant, "value")
        for key, written in header.tables.items():
            with self.at("tables", key):
                self._add_table(key, entry_of(entries.Lookup, written))
        for table, (kind, main) in _KINDS.items():
            for key, written in getattr(header, table).items():
                self._add(table, key, written, kind, main)
        for key, row in header.transfers.items():
            self._add("transfers", key, row, None, "")
        systems = [self._add_state_space(key, written) for key, written in header.state_space.items()]
        self.sampled = [(system, results) for system, states, results in systems if not states]
        everything = (*self.named.values(), *self.outputs.values())
        for _, elements in itertools.groupby(everything, key=lambda each: each.keys):
            self._expand_entry(list(elements))
        for system, states, results in systems:
            if states:
                self._expand_state_space(system, states, results)

    @contextmanager
    def at(self, *keys: str, indices: Indices | None = None) -> Iterator[None]:
        """Like `at_place`, but the line is looked for only after an error."""
        try:
            yield
        except InputError as error:
            where = "".join(f", with {index} = {number:.0f}" for index, number in (indices or {}).items())
            raise InputError(f"{self.file.place(*keys)}{where}: {error}") from None

    def of(self, table: str) -> list[Definition]:
        """In the order of the file, except that the elements of an array are together and in their order."""
        found = [x for x in (*self.named.values(), *self.outputs.values()) if x.table == table]
        places = {stem: at for at, stem in enumerate(dict.fromkeys(each.stem for each in found))}
        return sorted(found, key=lambda each: (places[each.stem], each.numbers))

    def in_order(self, definitions: Sequence[Definition]) -> list[Definition]:
        """Each after those among them that it uses."""
        among = {each.name: each for each in definitions}
        graph = {name: [used for used in each.uses if used in among] for name, each in among.items()}
        try:
            return [among[name] for name in graphlib.TopologicalSorter(graph).static_order()]
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
        shown = (
            circle if len(circle) <= _LONGEST_CIRCLE else [*circle[: _LONGEST_CIRCLE - 2], "…", circle[-1]]
        )
        with self.at(*among[circle[0]].keys):
            raise InputError(
                f"these formulas use each other in a circle: {' → '.join(shown)}; correct one, or if they "
                "must hold together, move one of them to [algebraic]"
            )

    def _add(self, table: str, key: str, written: object, kind: type[Spec] | None, main: str) -> None:
        with self.at(table, key):
            stem, ranges = parser_of(key).declaration()
            if ranges and kind is None:
                raise InputError("its name cannot have an index; write each row out")
            entry = written if kind is None else entry_of(kind, written, main)
            given = getattr(entry, "value", getattr(entry, "guess", 0.0))
            listed = _array(given) if isinstance(given, list) else None
            places: list[tuple[tuple[int, ...], Indices]] = []
            if listed is not None and not ranges:
                self._check_count(table, listed.size)
                places = [(tuple(at + 1 for at in place), {}) for place in np.ndindex(listed.shape)]
            else:
                for place in self.scope.each(ranges, {}):
                    places.append(place)
                    self._check_count(table, len(places))
            if listed is not None and listed.size != len(places):
                raise InputError(
                    f"it has {len(places)} element(s) but {listed.size} values; give one for each"
                )
        for at, (numbers, indices) in enumerate(places):
            definition = Definition(table, (table, key), stem, numbers, entry, indices)
            with self.at(table, key, indices=indices):
                if isinstance(given, str):
                    definition.value = self.scope.number(given, indices)
                else:
                    definition.value = float(given if listed is None else listed.flat[at])
                self._define(definition)

    def _define(self, new: Definition) -> None:
        name, scope = new.name, self.scope
        among = self.outputs if new.table == "outputs" else self.named
        if "." in new.stem:
            raise InputError(f'"{new.stem}" cannot be a name; use letters, digits and underscores')
        if name in among:
            line = self.file.line(*among[name].keys)
            raise InputError(f'"{name}" is already defined in line {line}; rename one, or shorten a range')
        is_single = new.stem in self.named or new.stem in self.outputs
        if is_single if new.numbers else new.stem in scope.arrays:
            raise InputError(f'"{new.stem}" names both an array and a single value; rename one')
        self._check_count(new.table, 1)
        self._counts[new.table] += 1
        among[name] = new
        if new.numbers:
            scope.arrays.setdefault(new.stem, []).append(new.numbers)
        if new.table == "constants":
            scope.constants[name] = new.value
        else:
            (scope.readings if new.table == "outputs" else scope.variables).add(name)

    def _check_count(self, table: str, more: int) -> None:
        if self._counts[table] + more > MOST[table]:
            raise InputError(f"[{table}] may define {MOST[table]:,} values, and this passes that; use fewer")

    def _add_table(self, key: str, table: entries.Lookup) -> None:
        name, ranges = parser_of(key).declaration()
        if ranges or name.lower() in {*self.scope.functions, *REPEATED}.difference(self.scope.costs):
            raise InputError(f'"{key}" cannot name a table, since it is a function or an array; rename it')
        if not (isinstance(table.grid, list) and table.grid and isinstance(table.values, list)):
            raise InputError("grid and values must be lists of numbers")
        dimensions = 2 if isinstance(table.grid[0], list) else 1
        self.scope.functions[name] = Function(partial(_looked_up, table), dimensions)
        self.scope.costs[name] = 4 * _array(table.values).size
        self.scope.spend(self.scope.costs[name])
        _looked_up(table, *[0.0] * dimensions)

    def _add_state_space(
        self, key: str, written: object
    ) -> tuple[entries.StateSpace, list[Definition], list[Definition]]:
        """Its states are NAME_state[1] and so on, and its results NAME[1] and so on."""
        keys = ("state_space", key)
        with self.at(*keys):
            system = entry_of(entries.StateSpace, written)
            name, ranges = parser_of(key).declaration()
            if ranges:
                raise InputError("its name cannot have an index; its outputs are numbered from 1")
            state = entries.State(value=0, rate=0)
            count, table = (len(system.a), "let") if system.sample_time is None else (0, "sampled")
            states = [Definition("states", keys, f"{name}_state", (at + 1,), state) for at in range(count)]
            results = [Definition(table, keys, name, (at + 1,), None) for at in range(len(system.c))]
            for definition in (*states, *results):
                self._define(definition)
        return system, states, results

    def _expand_state_space(
        self, system: entries.StateSpace, states: list[Definition], results: list[Definition]
    ) -> None:
        a, b, c, d = system.matrices
        rows = zip([*states, *results], a + c, b + d, strict=True)
        with self.at(*states[0].keys):
            terms = [*(Name(state.name) for state in states), *map(parsed, system.inputs)]
            for term in terms:
                self.scope.expand(term, {}, {})
            for definition, of_states, of_inputs in rows:
                factors = [parsed(x) if isinstance(x, str) else x for x in of_states + of_inputs]
                products = [Chain(("*",), pair) for pair in zip(factors, terms, strict=True) if pair[0] != 0]
                tree = Chain(("+",) * len(products), (0.0, *products)) if products else 0.0
                key = "rate" if definition.table == "states" else "formula"
                definition.trees[key] = self.scope.expand(tree, {}, definition.uses)

    def _expand_entry(self, elements: list[Definition]) -> None:
        """The cheapest of a few elements foretells an array that is too large, before it is written out."""
        places = range(0, len(elements), max(1, len(elements) // _SAMPLES))
        costs = []
        for at in places:
            before = self.scope.operations
            self._expand(elements[at])
            costs.append(self.scope.operations - before)
        with self.at(*elements[0].keys):
            self.scope.foresee(min(costs) * (len(elements) - len(places)))
        for at, element in enumerate(elements):
            if at not in places:
                self._expand(element)

    def _expand(self, definition: Definition) -> None:
        entry = definition.entry
        if definition.keys[0] == "state_space":
            return
        if definition.table == "transfers":
            with self.at(*definition.keys):
                if not isinstance(entry, dict) or not entry:
                    raise InputError("expected a path from each cause, as in steam = { gain = 2, lags = 10 }")
            formulas = {cause: cause for cause in entry}
        else:
            formulas = {key: text for key in _FORMULAS if (text := getattr(entry, key, None)) is not None}
        if definition.table == "outputs" and not formulas:
            with self.at(*definition.keys):
                if definition.name not in self.named:
                    raise InputError('the key "of" is missing; add the formula of what it measures')
            formulas = {"of": definition.name}
        for key, text in formulas.items():
            is_own = definition.table != "transfers"
            keys = definition.keys if is_own and key == "formula" else (*definition.keys, key)
            with self.at(*keys, indices=definition.indices):
                tree = parser_of(text).equation() if is_own and key == "equation" else parsed(text)
                readings = is_own and key == "derived"
                definition.trees[key] = self.scope.expand(
                    tree, definition.indices, definition.uses, readings=readings
                )


def entry_of(kind: Any, written: object, main: str = "") -> Any:
    """An entry from its table of keys, or from the value of its `main` key alone."""
    if isinstance(written, Mapping):
        return kind(**written)
    if not main:
        needed = [f"{key} = …" for key, each in kind.model_fields.items() if each.is_required()]
        raise InputError(f"expected a table, as in {{ {', '.join(needed)} }}, but got {written!r:.60}")
    return kind(**{main: written})


def _array(values: list[Any]) -> Any:
    try:
        return np.array(values, float)
    except ValueError:
        raise InputError("the rows of a list must be equally long; check the brackets") from None


def _looked_up(table: entries.Lookup, *at: Any) -> Any:
    return lookup(at[0] if len(at) == 1 else at, table.grid, table.values, outside=table.outside)
