"""Writing a plant: declare each signal, get its symbol, and state the equations with it."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from bumpless.model.errors import InputError, at_place, choose, unknown
from bumpless.model.files import PathLike, user_path
from bumpless.model.lookup import lookup, without_calls
from bumpless.model.operations import NAN_CONSTANT, holds_nan
from bumpless.model.plant import Defaults, Plant, SomeSignal, fold_name, rewritten, symbols, without_delays
from bumpless.model.resting.operating_point import (
    warn_unless_at_rest,
    with_nearer_guesses,
    with_steady_points,
)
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
from bumpless.model.solving.systems import in_blocks
from bumpless.model.units import SECONDS_PER, parse_time

Part = TypeVar("Part")
UNBOUNDED = (-math.inf, math.inf)


class PlantBuilder:
    """Collects a plant's signals and equations. Each declaration returns a CasADi symbol.

    Times are texts such as "2 s", or bare numbers in `time_unit`. `name` is a descriptive name in
    snake case, by default the tag. `scale` is the change that counts as 1 in a scaled gain matrix.
    """

    def __init__(self, name: str, *, time_unit: str, title: str = "") -> None:
        self._name = name
        self._title = title or name
        self._time_unit = choose("time unit", time_unit, SECONDS_PER)
        self._parts: list[object] = []
        self._signals: dict[str, Signal] = {}
        self._steady: tuple[dict[str, float | None], list[str]] | None = None
        self._taken: set[str] = set()
        self._derivatives: dict[str, ca.SX] = {}
        self._sticking: dict[str, ca.SX] = {}
        self._modes: dict[str, dict[str, float]] = {"base": {}}

    def state(self, tag: str, nominal: float, unit: str, *, name: str = "", record: bool = False) -> ca.SX:
        """A state, with its value at the operating point. Give it a `derivative` later.

        With `record`, every run keeps its trajectory.
        """
        nominal = _finite(nominal, f'the value of "{tag}"')
        return self._declare(State, tag, name, unit, nominal=nominal, is_recorded=record)

    def states(
        self, tag: str, values: ArrayLike, unit: str, *, name: str = "", first: int = 1, record: bool = False
    ) -> ca.SX:
        """A column of states, one for each of `values`, whose tags are `tag` with a number from `first`."""
        if np.ndim(values) != 1 or not np.size(values):
            raise InputError(f'the states "{tag}" need a list of values, one for each, such as [0.5] * 10')
        numbered = enumerate(np.asarray(values).tolist(), first)
        return ca.vertcat(
            *(
                self.state(f"{tag}{n}", x, unit, name=name and f"{name}_{n}", record=record)
                for n, x in numbered
            )
        )

    def derivative(self, state: ca.SX, rate: ca.SX | Sequence[ca.SX]) -> None:
        """d(state)/dt = rate, per `time_unit`. Both may be columns."""
        states = ca.vertsplit(state) if isinstance(state, ca.SX) and state.numel() > 1 else [state]
        tags = [self._declared(each, State).tag for each in states]
        column = _column(rate)
        if len(tags) > 1 and column.shape != (len(tags), 1):
            raise InputError(
                f'"{tags[0]}" to "{tags[-1]}" need a column of {len(tags)} rates, not {column.shape}'
            )
        for tag, each in zip(tags, ca.vertsplit(column) if len(tags) > 1 else [column], strict=True):
            if tag in self._derivatives:
                raise InputError(f'the state "{tag}" has two derivatives; add their terms in one')
            self._derivatives[tag] = _scalar(each, f'the derivative of "{tag}"')

    def steady(
        self, hold: str | Sequence[str] | Mapping[str, float | None] = (), free: str | Sequence[str] = ()
    ) -> None:
        """Have `build` solve for the operating point of every mode, starting from the stated values.

        The states in `hold` keep their values, the inputs, disturbances or parameters in `free` give way,
        and all other states settle. As a mapping, `hold` gives values, and may then name outputs too.
        """
        held = hold if isinstance(hold, Mapping) else dict.fromkeys([hold] if isinstance(hold, str) else hold)
        values = {
            name: x if x is None else _finite(x, f'the held value of "{name}"') for name, x in held.items()
        }
        self._steady = values, [free] if isinstance(free, str) else list(free)

    def lookup(
        self, at: ca.SX | Sequence[ca.SX], grid: ArrayLike, values: ArrayLike, *, outside: str = "hold"
    ) -> ca.SX:
        """Linear interpolation: at one expression in one grid, or at a pair in two with `values[i][j]`.

        Beyond a grid the table keeps its last value, or with `outside="extend"` its last slope.
        """
        return ca.SX(lookup(at, grid, values, outside=outside))

    def input(
        self,
        tag: str,
        nominal: float,
        unit: str,
        *,
        name: str = "",
        limits: tuple[float, float] = UNBOUNDED,
        position: ca.SX | None = None,
        scale: float | None = None,
    ) -> ca.SX:
        """An actuator. `position` is the state that holds its actual position, if it lags."""
        lagging = None if position is None else self._declared(position, State).tag
        return self._declare(Input, tag, name, unit, scale, position=lagging, **_within(tag, nominal, limits))

    def disturbance(
        self,
        tag: str,
        nominal: float,
        unit: str,
        *,
        name: str = "",
        limits: tuple[float, float] = UNBOUNDED,
        switched_on: float | None = None,
        scale: float | None = None,
    ) -> ca.SX:
        """An outside influence. `switched_on` is its value when a scenario gives none."""
        bounds = _within(tag, nominal, limits)
        return self._declare(Disturbance, tag, name, unit, scale, switched_on=switched_on, **bounds)

    def parameter(self, tag: str, nominal: float, unit: str, *, source: str = "") -> ca.SX:
        """A constant that scenarios and studies can change. It costs no time unless one does."""
        nominal = _finite(nominal, f'the value of "{tag}"')
        return self._declare(Parameter, tag, "", unit, nominal=nominal, source=source)

    def output(
        self,
        tag: str,
        value: ca.SX,
        unit: str,
        *,
        name: str = "",
        noise: float = 0.0,
        analyser_period: float | str | None = None,
        scale: float | None = None,
    ) -> ca.SX:
        """A sensor of `value`, with noise of this standard deviation. The symbol returned is its reading."""
        period = None if analyser_period is None else self._time(analyser_period)
        if period == 0:
            raise InputError(f'the analyser_period of "{tag}" is zero; leave it out for a continuous sensor')
        noise = _finite(noise, f'the noise of "{tag}"')
        if noise < 0:
            raise InputError(f'the noise of "{tag}" is a standard deviation, which cannot be negative')
        value = _scalar(value, f'the output "{tag}"')
        return self._declare(Output, tag, name, unit, scale, value=value, noise=noise, analyser_period=period)

    def derived(
        self, tag: str, formula: ca.SX, unit: str, *, name: str = "", scale: float | None = None
    ) -> ca.SX:
        """An output computed from the readings of earlier outputs."""
        formula = _scalar(formula, f'the output "{tag}"')
        _check_uses(formula, symbols(self._all(Output)), f'"{tag}"', "the readings that output() returns")
        return self._declare(Output, tag, name, unit, scale, value=formula, derived=True)

    def limit(
        self,
        reading: ca.SX,
        description: str,
        *,
        low: float = -math.inf,
        high: float = math.inf,
        trips: bool = True,
    ) -> None:
        """Shut down, or only raise an alarm, when an output's true value leaves `low`…`high`."""
        output = self._declared(reading, Output)
        if output.derived:
            raise InputError(
                f'a limit on the derived "{output.tag}" is not possible; declare it with output()'
            )
        if not low < high:
            raise InputError(f'the limit on "{output.tag}" needs low below high, but has {low} and {high}')
        limit = Limit(
            signal=output.tag, description=description, value=output.value, low=low, high=high, trips=trips
        )
        self._parts.append(limit)

    def root(
        self, name: str | Sequence[str], residual: Callable[[ca.SX], ca.SX], guess: float | ArrayLike
    ) -> ca.SX:
        """The z near `guess` with residual(z) = 0. Of several, it stays on that one's branch.

        With a list of guesses, and one name or as many, z and the residual are columns: a system of
        equations. A run fails, and names the root, if no such z is found.
        """
        names = [name] if isinstance(name, str) else list(name)
        what = f'the root "{names[0]}"'
        guesses = [_finite(x, f"the guess of {what}") for x in np.ravel(np.array(guess, object))]
        if isinstance(name, str) and len(guesses) != 1:
            names = [f"{name}[{at}]" for at in range(len(guesses))]
        if not guesses or len(names) != len(guesses):
            raise InputError(f"{what} has {len(names)} names and {len(guesses)} guesses; give one of each")
        taken = {root.symbol.name() for root in self._all(Root)}
        unknowns = [ca.SX.sym(f"{x} #{len(taken) + 1}" if x in taken else x) for x in names]
        column = ca.vertcat(*unknowns)
        try:
            values = _column(residual(column))
        except (RuntimeError, IndexError) as error:
            cause = str(error).strip().splitlines()[-1].rpartition(".cpp:")[2].lstrip("0123456789: ")
            raise InputError(
                f"the residual of {what} failed on {len(names)} symbol(s) ({cause:.120}); give a guess for "
                "each unknown, and write it with CasADi's functions"
            ) from None
        if values.shape != column.shape:
            raise InputError(
                f"{what} has {len(names)} unknown(s) but {values.numel()} residual(s); give one each"
            )
        if not ca.depends_on(values, column):
            raise InputError(f"the residual of {what} does not depend on its argument; write it with that")
        with at_place(what):
            blocks = in_blocks(values, without_delays(values, self._all(Delay)), column)
        for equations, places in blocks:
            for row, at in zip(equations, places, strict=True):
                coupled = len(places) - 1 if at == places[0] else 0
                self._parts.append(
                    Root(symbol=unknowns[at], residual=values[row], guess=guesses[at], coupled=coupled)
                )
        return column

    def random_signal(
        self,
        name: str,
        size: ca.SX,
        *,
        lengths: tuple[float | str, float | str],
        first_knot: float | str,
        shape: Literal["smooth", "sawtooth"] = "smooth",
    ) -> ca.SX:
        """A random deviation from zero, in pieces whose lengths are uniform within `lengths`.

        `size` is an expression of disturbances; it is read at each knot.
        """
        symbol = ca.SX.sym(name)
        shortest, longest = map(self._time, lengths)
        start = self._time(first_knot)
        if shape not in ("smooth", "sawtooth"):
            raise unknown("shape", shape, ("smooth", "sawtooth"))
        if not 0 < shortest <= longest:
            raise InputError(f'the lengths of "{name}" are (shortest, longest), both above zero')
        knots = {"shortest": shortest, "longest": longest, "first_knot": start}
        self._parts.append(RandomSignal(symbol=symbol, shape=shape, size=ca.SX(size), **knots))
        return symbol

    def delayed(self, source: ca.SX, time: float | str | ca.SX) -> ca.SX:
        """Any expression as it was `time` ago. `time` may be an expression of parameters.

        Before the run starts, the expression is taken to have been at its starting value.
        """
        part = self._signal_of(source)
        if isinstance(part, Input | Disturbance) and not isinstance(time, ca.SX):
            symbol = ca.SX.sym(f"{part.tag}.delayed{len(self._all(DeadTime))}")
            self._parts.append(DeadTime(symbol=symbol, source=part.tag, time=self._time(time)))
            return symbol
        source = _scalar(source, "a delayed expression")
        time = _scalar(time if isinstance(time, ca.SX) else self._time(time), "the time of a delay")
        remedy = "parameters; for a pipe whose flow varies, use a row of states"
        _check_uses(time, symbols(self._all(Parameter)), "the time of a delay", remedy)
        if time.is_zero():
            return source
        symbol = ca.SX.sym(f"{part.tag if part else 'expression'}.past{len(self._all(Delay))}")
        self._parts.append(Delay(symbol=symbol, source=source, time=time))
        return symbol if time.is_constant() else ca.if_else(time > 0, symbol, source)

    def sticks(self, valve: ca.SX, band: ca.SX) -> None:
        """The input keeps its last command until a new one differs by more than `band`."""
        self._sticking[self._declared(valve, Input).tag] = ca.SX(band)

    def total(self, name: str, of: ca.SX, unit: str, *, per: ca.SX | None = None) -> None:
        """A figure of merit: the integral of an output over the run, divided by that of `per` if given."""
        divisor = None if per is None else self._declared(per, Output).tag
        self._parts.append(Total(name=name, unit=unit, of=self._declared(of, Output).tag, per=divisor))

    def mode(self, name: str | int, values: Mapping[str, float]) -> None:
        """Another operating point: the states, inputs and disturbances that differ from nominal, by tag.

        With `steady`, it may also give another value for an output that is held.
        """
        tags = list(self._signals)
        with at_place(f'mode "{name}"'):
            self._modes[str(name)] = {
                choose("signal", tag, tags): _finite(value, tag) for tag, value in values.items()
            }

    def build(
        self,
        defaults: Defaults,
        *,
        key_signals: Sequence[str] = (),
        aliases: Mapping[str, str] | None = None,
        library: PathLike | None = None,
        at_rest: bool = True,
    ) -> Plant:
        """The finished plant. `library` is a folder with its `structures.toml` and `scenarios/`.

        It warns of an operating point that is not at rest, unless `at_rest` is false, as for a batch.
        """
        states, outputs = self._all(State), self._all(Output)
        for state in states:
            if state.tag not in self._derivatives:
                raise InputError(f'the state "{state.tag}" has no derivative; give it one with derivative()')
        derivatives = ca.vertcat(ca.SX(0, 1), *(self._derivatives[state.tag] for state in states))
        tags, every_tag = [output.tag for output in outputs], [signal.tag for signal in self._all(Signal)]
        plant = Plant(
            name=self._name,
            title=self._title,
            time_unit=self._time_unit,
            defaults=defaults,
            states=states,
            derivatives=derivatives,
            inputs=self._all(Input),
            disturbances=self._all(Disturbance),
            parameters=self._all(Parameter),
            outputs=outputs,
            limits=self._all(Limit),
            roots=self._all(Root),
            random_signals=self._all(RandomSignal),
            dead_times=self._all(DeadTime),
            delays=self._all(Delay),
            sticking=dict(self._sticking),
            totals=self._all(Total),
            modes=dict(self._modes),
            aliases={alias: choose("signal", tag, every_tag) for alias, tag in (aliases or {}).items()},
            key_signals=tuple(choose("output", tag, tags) for tag in key_signals) or tuple(tags[:6]),
            states_key_signals=bool(key_signals),
            library=None if library is None else user_path(library),
        )
        if plant.delays and defaults.stepper != "adaptive":
            raise InputError(
                f'the stepper "{defaults.stepper}" can delay only an input or a disturbance, by a fixed '
                "time; leave the stepper out of the Defaults"
            )
        plant = rewritten(plant, without_calls)
        _check_equations(plant)
        plant = with_nearer_guesses(plant)
        if self._steady is not None:
            with at_place("steady"):
                return with_nearer_guesses(with_steady_points(plant, *self._steady, at_rest=at_rest))
        for mode, tag in itertools.product(self._modes, tags):
            if tag in self._modes[mode]:
                raise InputError(
                    f'mode "{mode}": "{tag}" is an output, which it can set only if steady holds it'
                )
        if at_rest and states:
            warn_unless_at_rest(plant)
        return plant

    def _declare(
        self,
        kind: Callable[..., Signal],
        tag: str,
        name: str,
        unit: str,
        scale: float | None = None,
        **rest: object,
    ) -> ca.SX:
        if not tag.isidentifier():
            raise InputError(f'"{tag}" cannot be a tag; use letters, digits and underscores')
        spellings = {fold_name(tag), fold_name(name or tag)}
        if spellings & self._taken or "time" in spellings:
            raise InputError(
                f'the name of "{tag}" is taken; names must differ in more than case or underscores'
            )
        if scale is not None and _finite(scale, f'the scale of "{tag}"') <= 0:
            raise InputError(f'the scale of "{tag}" must be above zero')
        self._taken |= spellings
        signal = kind(tag=tag, name=name or tag, unit=unit, symbol=ca.SX.sym(tag), scale=scale, **rest)
        self._parts.append(signal)
        self._signals[tag] = signal
        return signal.symbol

    def _declared(self, symbol: ca.SX, *kinds: type[SomeSignal]) -> SomeSignal:
        if isinstance(part := self._signal_of(symbol), kinds):
            return part
        methods = " or ".join(f"{kind.__name__.lower()}()" for kind in kinds)
        raise InputError(f"expected a symbol that {methods} returned, but got {symbol!s:.60}")

    def _signal_of(self, symbol: object) -> Signal | None:
        is_symbol = isinstance(symbol, ca.SX) and symbol.is_scalar() and symbol.is_symbolic()
        return self._signals.get(symbol.name()) if is_symbol else None  # type: ignore[attr-defined]

    def _all(self, kind: type[Part]) -> tuple[Part, ...]:
        return tuple(part for part in self._parts if isinstance(part, kind))

    def _time(self, time: float | str) -> float:
        return parse_time(time, self._time_unit)


def _check_equations(plant: Plant) -> None:
    """That each uses only what is known by the time it is evaluated."""
    causes = [part for part in plant.signals.values() if not isinstance(part, Output)]
    given = symbols([*causes, *plant.random_signals, *plant.dead_times, *plant.delays])
    kinds = "states, inputs, disturbances and parameters"
    sensors = [output.value for output in plant.outputs if not output.derived]
    equations = ca.vertcat(plant.derivatives, *sensors, *(delay.source for delay in plant.delays))
    _check_uses(equations, ca.vertcat(given, symbols(plant.roots)), "an equation", kinds)
    for block in plant.root_blocks:
        given = ca.vertcat(given, symbols(block))
        residuals = without_delays(ca.vertcat(*(root.residual for root in block)), plant.delays)
        remedy = f"earlier roots, {kinds}; to couple roots, give them to one root() with a list of guesses"
        _check_uses(residuals, given, f'the root "{block[0].symbol.name()}"', remedy)
    written = {
        f'the derivative of "{state.tag}"': rate
        for state, rate in zip(plant.states, ca.vertsplit(plant.derivatives), strict=True)
    }
    written |= {f'the output "{output.tag}"': output.value for output in plant.outputs}
    written |= {f'the root "{root.symbol.name()}"': root.residual for root in plant.roots}
    written |= {f'the delay "{delay.symbol.name()}"': delay.source for delay in plant.delays}
    if holds_nan(ca.vertcat(ca.SX(0, 1), *written.values())):
        raise InputError(f"{next(what for what, x in written.items() if holds_nan(x))} {NAN_CONSTANT}")


def _column(values: ca.SX | float | Sequence[ca.SX]) -> ca.SX:
    return ca.densify(ca.SX(ca.vertcat(*values) if isinstance(values, list | tuple) else values))


def _scalar(expression: ca.SX | float, what: str) -> ca.SX:
    expression = ca.densify(ca.SX(expression))
    if not expression.is_scalar():
        raise InputError(f"{what} has shape {expression.shape}; give one scalar")
    return expression


def _finite(value: float, what: str) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, RuntimeError):  # CasADi raises the second for a symbol
        pass
    raise InputError(f"{what} must be a finite number, but is {value!r:.60}")


def _within(tag: str, nominal: float, limits: Iterable[float]) -> dict[str, float]:
    nominal = _finite(nominal, f'the value of "{tag}"')
    low, high = map(float, limits)
    if not low <= nominal <= high:
        raise InputError(f'the nominal value {nominal} of "{tag}" is outside its limits {low}…{high}')
    return {"nominal": nominal, "low": low, "high": high}


def _check_uses(expressions: ca.SX, allowed: ca.SX, what: str, remedy: str) -> None:
    check = ca.Function("check", [allowed], [expressions], {"allow_free": True})
    if check.has_free():
        raise InputError(f'{what} uses "{check.get_free()[0]}"; it can use only {remedy}')
