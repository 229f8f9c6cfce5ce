"""A plant: its equations as CasADi expressions, its signals, and its operating points."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeVar

import casadi as ca

from bumpless.model.errors import InputError, at_place, choose, unknown
from bumpless.model.operations import column
from bumpless.model.plant_text import PlantText
from bumpless.model.signals import (
    DeadTime,
    Delay,
    Disturbance,
    Input,
    Limit,
    Output,
    Parameter,
    RandomSignal,
    Root,
    Signal,
    State,
    Total,
)
from bumpless.model.solving.roots import plain_solution, solution, unsolved
from bumpless.model.transport import pack, unpack
from bumpless.model.units import parse_time

SomeSignal = TypeVar("SomeSignal", bound=Signal)

_CHOICES = {"released_valves": ("nominal", "hold"), "stepper": ("adaptive", "euler", "rk4", "rosenbrock")}


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """What a scenario on this plant gets unless it says otherwise. A bare time is in the plant's unit."""

    period: float | str
    record_every: float | str | None = None
    diagnosis_delay: float | str = 0.0
    switch_ramp: float | str = 0.0
    released_valves: Literal["nominal", "hold"] = "hold"
    stepper: Literal["adaptive", "euler", "rk4", "rosenbrock"] = "adaptive"
    """The first controls its own error. The others take fixed steps, and are checked against it."""
    max_step: float | str | None = None
    """The longest integration step, by default `period`. A longer control period is divided."""

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            with at_place(key):
                object.__setattr__(self, key, choose("choice", getattr(self, key), choices))
        for key in ("period", "record_every", "max_step", "diagnosis_delay", "switch_ramp"):
            time, may_be_zero = getattr(self, key), key in ("diagnosis_delay", "switch_ramp")
            with at_place(key):
                if time is not None and parse_time(time, "s") == 0 and not may_be_zero:
                    raise InputError('it must be above zero, such as "1 s"')


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Plant:
    """dx/dt = f(x, u, d, p) and y = g(x, u, d, p), with everything named. Made by `PlantBuilder`."""

    name: str
    title: str
    time_unit: str
    defaults: Defaults
    states: tuple[State, ...]
    derivatives: ca.SX
    inputs: tuple[Input, ...]
    disturbances: tuple[Disturbance, ...]
    parameters: tuple[Parameter, ...]
    outputs: tuple[Output, ...]
    limits: tuple[Limit, ...]
    roots: tuple[Root, ...]
    random_signals: tuple[RandomSignal, ...]
    dead_times: tuple[DeadTime, ...]
    delays: tuple[Delay, ...] = ()
    sticking: Mapping[str, ca.SX]
    """By input: the band, an expression of disturbances, within which it ignores a new command."""
    totals: tuple[Total, ...]
    modes: Mapping[str, Mapping[str, float]]
    """By operating mode: the states, inputs and disturbances that differ from nominal ("base")."""
    aliases: Mapping[str, str]
    key_signals: tuple[str, ...]
    """The outputs that a summary or plot shows first."""
    library: Path | None
    """A folder of data files: `structures.toml`, `scenarios/*.toml` and the like."""
    without_spares: Plant | None = None
    """The plant that this one was made from by adding spares, if it was."""
    file: PlantText | None = None
    """The plant file that it was made from, which then holds its library too. Results store it whole."""
    states_key_signals: bool = True
    """If not, `key_signals` are merely its first outputs."""
    _verified_with: Defaults | None = None
    _points: dict[str, dict[str, float]] = field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        sizes = f"{len(self.states)} states, {len(self.inputs)} inputs, {len(self.outputs)} outputs"
        return f"<Plant {self.name}: {sizes}>"

    def __deepcopy__(self, memo: object) -> Plant:
        return self  # it never changes, and its symbols must stay the same objects

    def __reduce__(self) -> tuple[Any, ...]:
        return unpack, (Plant, *self._packed)

    @cached_property
    def _packed(self) -> tuple[bytes, str]:
        return pack({each.name: getattr(self, each.name) for each in fields(self) if each.init})

    @property
    def is_verified(self) -> bool:
        """Whether it is a built-in plant whose fixed step and quick arithmetic the tests vouch for."""
        return self._verified_with == self.defaults

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """Every signal, by tag."""
        everything = (*self.outputs, *self.inputs, *self.disturbances, *self.parameters, *self.states)
        return {signal.tag: signal for signal in everything}

    @cached_property
    def spellings(self) -> dict[str, str]:
        """The tag for each accepted name, in the form that `fold_name` gives."""
        return spellings_of(self.signals, self.aliases)

    def find(self, name: str, *kinds: type[SomeSignal]) -> SomeSignal:
        """The signal of one of these kinds that `name` spells: a tag, a descriptive name or an alias."""
        found = self.signals.get(name) or self.signals.get(self.spellings.get(fold_name(name), ""))
        if isinstance(found, kinds):
            return found
        wanted = " or ".join(kind.__name__.lower() for kind in kinds)
        fitting = [signal for signal in self.signals.values() if isinstance(signal, kinds)]
        if found is not None:
            read = [x.name() for x in ca.symvar(found.value)] if isinstance(found, Output) else []
            nearest = sorted(fitting, key=lambda signal: signal.tag not in read)
            example = f", such as {nearest[0].tag}" if fitting else ""
            actual = type(found).__name__.lower()
            raise InputError(f"{found.tag} is one of the plant's {actual}s; name its {wanted} here{example}")
        raise unknown(wanted, name, [signal.tag for signal in fitting] + [signal.name for signal in fitting])

    @cached_property
    def equations(self) -> ca.Function:
        """(x, u, d, p) → (dxdt, y): roots solved, random signals at rest, dead times ignored, no noise."""
        expressions = ca.vertcat(self.derivatives, self.true_outputs)
        expressions = self.at_rest(expressions)
        count = len(self.states)
        arguments = [symbols(part) for part in (self.states, self.inputs, self.disturbances, self.parameters)]
        results = [expressions[:count, 0], expressions[count:, 0]]
        return ca.Function("equations", arguments, results, ["x", "u", "d", "p"], ["dxdt", "y"])

    @cached_property
    def true_outputs(self) -> ca.SX:
        """Every output's true value, the derived ones too, in terms of the plant's states."""
        values: dict[str, ca.SX] = {}
        for output in self.outputs:
            value = output.value
            if output.derived:
                earlier = symbols(self.signals[tag] for tag in values)
                value = ca.substitute(value, earlier, ca.vertcat(*values.values()))
            values[output.tag] = value
        return column(values.values())

    def solve_roots(self, expressions: ca.SX) -> ca.SX:
        """`expressions` with each root replaced by its solution."""
        for block, found in zip(reversed(self.root_blocks), reversed(self._solutions), strict=True):
            expressions = ca.substitute(expressions, symbols(block), found)
        return expressions

    @cached_property
    def root_blocks(self) -> list[tuple[Root, ...]]:
        """The roots that are solved together, in the order in which they are."""
        blocks, at = [], 0
        while at < len(self.roots):
            blocks.append(self.roots[at : at + 1 + self.roots[at].coupled])
            at += len(blocks[-1])
        return blocks

    @cached_property
    def _solutions(self) -> list[ca.SX]:
        if self.is_verified:
            return list(map(plain_solution, self.roots))
        known, values = symbols(self._causes), [getattr(part, "nominal", 0.0) for part in self._causes]

        def origin(expressions: ca.SX) -> list[float]:
            rested = self._unstirred(without_delays(expressions, self.delays))
            return ca.Function("origin", [known], [ca.densify(rested)])(values).nonzeros()

        for block in self._undelayed.root_blocks:
            values, known = values + origin(solution(block)), ca.vertcat(known, symbols(block))
        return [solution(block, origin) for block in self.root_blocks]

    def roots_at(self, point: Mapping[str, float]) -> list[float]:
        """The roots at rest for these states, inputs, disturbances and parameters; NaN if not found."""
        return self._roots([point[part.tag] for part in self._causes]).nonzeros() if self.roots else []

    @cached_property
    def _roots(self) -> ca.Function:
        return ca.Function("roots", [symbols(self._causes)], [self.at_rest(symbols(self.roots))])

    def delays_at(self, point: Mapping[str, float]) -> list[list[float]]:
        """For each of `delays`, its source at rest and its time."""
        return self._delays([point[part.tag] for part in self._causes]).full().tolist() if self.delays else []

    @cached_property
    def _delays(self) -> ca.Function:
        rows = ca.vertcat(*(ca.horzcat(delay.source, delay.time) for delay in self.delays))
        return ca.Function("delays", [symbols(self._causes)], [self.at_rest(rows)])

    @property
    def _causes(self) -> tuple[Signal, ...]:
        return (*self.states, *self.inputs, *self.disturbances, *self.parameters)

    def at_rest(self, expressions: ca.SX) -> ca.SX:
        """`expressions` in states, inputs, disturbances and parameters alone, as in `equations`."""
        if self.delays:
            return self._undelayed.at_rest(without_delays(expressions, self.delays))
        return self._unstirred(self.solve_roots(expressions))

    def _unstirred(self, expressions: ca.SX) -> ca.SX:
        """Without random signals and dead times."""
        old = symbols((*self.random_signals, *self.dead_times))
        undelayed = symbols(self.signals[delay.source] for delay in self.dead_times)
        new = ca.vertcat(ca.SX.zeros(len(self.random_signals), 1), undelayed)
        return ca.substitute(expressions, old, new)

    @cached_property
    def _undelayed(self) -> Plant:
        roots = tuple(replace(x, residual=without_delays(x.residual, self.delays)) for x in self.roots)
        return replace(self, roots=roots, delays=())

    def operating_point(self, mode: str | int = "base") -> Mapping[str, float]:
        """The value of every signal in an operating mode, by tag; outputs are true values."""
        name = choose("mode", mode, self.modes)
        if name not in self._points:
            parts = (self.states, self.inputs, self.disturbances, self.parameters)
            point = {signal.tag: signal.nominal for part in parts for signal in part} | dict(self.modes[name])
            for root, value in zip(self.roots, self.roots_at(point), strict=True):
                if not math.isfinite(value):
                    raise InputError(
                        f'at the operating point of mode "{name}", {unsolved(root)}; check the equation, '
                        "or give a nearer guess"
                    )
            self._points[name] = self.with_outputs(point)
        return self._points[name]

    def with_outputs(self, point: Mapping[str, float]) -> dict[str, float]:
        """These states, inputs, disturbances and parameters, and the outputs that they give."""
        parts = (self.states, self.inputs, self.disturbances, self.parameters)
        _, outputs = self.equations(*([point[signal.tag] for signal in part] for part in parts))
        return {
            **point,
            **dict(zip((x.tag for x in self.outputs), outputs.full().ravel().tolist(), strict=True)),
        }

    @cached_property
    def sensors_behind(self) -> dict[str, frozenset[str]]:
        """By output: itself and, for a derived one, every output that it is computed from."""
        behind: dict[str, frozenset[str]] = {}
        for output in self.outputs:
            used = [behind[symbol.name()] for symbol in ca.symvar(output.value)] if output.derived else []
            behind[output.tag] = frozenset({output.tag}).union(*used)
        return behind


def without_delays(expressions: ca.SX, delays: Sequence[Delay]) -> ca.SX:
    """With each delayed expression in place of its past."""
    for delay in reversed(delays):
        expressions = ca.substitute(expressions, delay.symbol, delay.source)
    return expressions


def rewritten(plant: Plant, change: Callable[[ca.SX], ca.SX]) -> Plant:
    """The plant with a change made to all of its equations, which `change` gets as one column."""
    places = {"outputs": "value", "limits": "value", "roots": "residual", "delays": "source"}
    old = [getattr(part, field) for kind, field in places.items() for part in getattr(plant, kind)]
    new, count = change(ca.vertcat(plant.derivatives, *old)), len(plant.states)
    each = iter(ca.vertsplit(new[count:, 0]))
    parts: dict[str, Any] = {
        kind: tuple(replace(part, **{field: next(each)}) for part in getattr(plant, kind))
        for kind, field in places.items()
    }
    return replace(plant, derivatives=new[:count, 0], **parts)


def verified(plant: Plant) -> Plant:
    """The plant, to be run with its own fixed step unwatched. Tests must compare it with the references."""
    return replace(plant, _verified_with=plant.defaults)


def symbols(parts: Iterable[Signal | Root | RandomSignal | DeadTime | Delay]) -> ca.SX:
    """Their symbols as one column."""
    return column(part.symbol for part in parts)


def spellings_of(signals: Mapping[str, Any], aliases: Mapping[str, str]) -> dict[str, str]:
    """The tag for each descriptive name, alias and tag of these signals, in the form of `fold_name`."""
    names = {signal.name: tag for tag, signal in signals.items()}
    names |= {alias: tag for alias, tag in aliases.items() if tag in signals}
    return {fold_name(name): tag for name, tag in (names | {tag: tag for tag in signals}).items()}


def fold_name(name: str) -> str:
    """One form for `XMEAS(7)`, `xmeas_07` and `xmeas7`; or for `Reactor pressure` and its snake case."""
    return re.sub(r"(?<=[a-z])0+(?=\d)", "", re.sub(r"[\s()_]", "", name.casefold()))
