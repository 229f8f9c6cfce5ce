"""Writing a plant: declare each signal, get its symbol, and state the equations with it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, TypeVar

import casadi as ca
import numpy as np

from bumpless.model.errors import InputError, at_place, choose, unknown
from bumpless.model.files import PathLike, user_path
from bumpless.model.operations import NAN_CONSTANT, holds_nan
from bumpless.model.plant import Defaults, Plant, SomeSignal, fold_name, symbols
from bumpless.model.signals import (
    DeadTime,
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
        self._taken: set[str] = set()
        self._derivatives: dict[str, ca.SX] = {}
        self._sticking: dict[str, ca.SX] = {}
        self._modes: dict[str, dict[str, float]] = {"base": {}}

    def state(self, tag: str, nominal: float, unit: str, *, name: str = "") -> ca.SX:
        """A state, with its value at the operating point. Give it a `derivative` later."""
        return self._declare(State, tag, name, unit, nominal=_finite(nominal, f'the value of "{tag}"'))

    def derivative(self, state: ca.SX, rate: ca.SX) -> None:
        """d(state)/dt = rate, per `time_unit`."""
        tag = self._declared(state, State).tag
        if tag in self._derivatives:
            raise InputError(f'the state "{tag}" has two derivatives; add their terms in one')
        self._derivatives[tag] = _scalar(rate, f'the derivative of "{tag}"')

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
        self._parts.append(
            Limit(
                signal=output.tag,
                description=description,
                value=output.value,
                low=low,
                high=high,
                trips=trips,
            )
        )

    def root(self, name: str, residual: Callable[[ca.SX], ca.SX], guess: float) -> ca.SX:
        """The z near `guess` with residual(z) = 0. The residual should be monotone in z.

        A run fails, and names the root, if no such z is found.
        """
        what, symbol = f'the root "{name}"', ca.SX.sym(name)
        if np.size(guess) != 1:
            raise InputError(
                f"{what} has {np.size(guess)} guesses, but a root is one unknown in one equation; eliminate "
                "the other unknowns, or make each a state with a fast derivative"
            )
        if any(root.symbol.name() == name for root in self._all(Root)):
            name = f"{name} #{len(self._all(Root)) + 1}"
            symbol = ca.SX.sym(name)
        try:
            value = residual(symbol)
        except (RuntimeError, IndexError) as error:
            cause = str(error).strip().splitlines()[-1].rpartition(".cpp:")[2].lstrip("0123456789: ")
            raise InputError(
                f"the residual of {what} failed on one scalar symbol ({cause:.120}); a root is one unknown "
                "in one equation, written with CasADi's functions"
            ) from None
        value = _scalar(value, f"the residual of {what}")
        if not ca.depends_on(value, symbol):
            raise InputError(f"the residual of {what} does not depend on its argument; write it with that")
        self._parts.append(Root(symbol=symbol, residual=value, guess=_finite(guess, f"the guess of {what}")))
        return symbol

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
        self._parts.append(
            RandomSignal(
                symbol=symbol,
                shape=shape,
                size=ca.SX(size),
                shortest=shortest,
                longest=longest,
                first_knot=start,
            )
        )
        return symbol

    def delayed(self, source: ca.SX, time: float | str) -> ca.SX:
        """An input or disturbance as it was `time` ago."""
        tag = self._declared(source, Input, Disturbance).tag
        symbol = ca.SX.sym(f"{tag}.delayed{len(self._all(DeadTime))}")
        self._parts.append(DeadTime(symbol=symbol, source=tag, time=self._time(time)))
        return symbol

    def sticks(self, valve: ca.SX, band: ca.SX) -> None:
        """The input keeps its last command until a new one differs by more than `band`."""
        self._sticking[self._declared(valve, Input).tag] = ca.SX(band)

    def total(self, name: str, of: ca.SX, unit: str, *, per: ca.SX | None = None) -> None:
        """A figure of merit: the integral of an output over the run, divided by that of `per` if given."""
        divisor = None if per is None else self._declared(per, Output).tag
        self._parts.append(Total(name=name, unit=unit, of=self._declared(of, Output).tag, per=divisor))

    def mode(self, name: str | int, values: Mapping[str, float]) -> None:
        """Another operating point: the states, inputs and disturbances that differ from nominal, by tag."""
        tags = [signal.tag for signal in self._all(Signal) if not isinstance(signal, Output)]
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
    ) -> Plant:
        """The finished plant. `library` is a folder with its `structures.toml` and `scenarios/`."""
        states, outputs = self._all(State), self._all(Output)
        for state in states:
            if state.tag not in self._derivatives:
                raise InputError(f'the state "{state.tag}" has no derivative; give it one with derivative()')
        derivatives = ca.vertcat(ca.SX(0, 1), *(self._derivatives[state.tag] for state in states))
        causes = [part for part in self._all(Signal) if not isinstance(part, Output)]
        allowed = symbols([*causes, *self._all(Root), *self._all(RandomSignal), *self._all(DeadTime)])
        equations = ca.vertcat(derivatives, *(output.value for output in outputs if not output.derived))
        _check_uses(equations, allowed, "an equation", "states, inputs, disturbances and parameters")
        roots = self._all(Root)
        for at, root in enumerate(roots):
            known = symbols([*causes, *roots[: at + 1], *self._all(RandomSignal), *self._all(DeadTime)])
            remedy = (
                "states, inputs, disturbances, parameters and earlier roots; coupled roots are not possible"
            )
            _check_uses(root.residual, known, f'the root "{root.symbol.name()}"', remedy)
        written = {f'the derivative of "{tag}"': rate for tag, rate in self._derivatives.items()}
        written |= {f'the output "{output.tag}"': output.value for output in outputs}
        written |= {f'the root "{root.symbol.name()}"': root.residual for root in roots}
        if holds_nan(ca.vertcat(ca.SX(0, 1), *written.values())):
            raise InputError(f"{next(what for what, x in written.items() if holds_nan(x))} {NAN_CONSTANT}")
        tags, every_tag = [output.tag for output in outputs], [signal.tag for signal in self._all(Signal)]
        return Plant(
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
            roots=roots,
            random_signals=self._all(RandomSignal),
            dead_times=self._all(DeadTime),
            sticking=dict(self._sticking),
            totals=self._all(Total),
            modes=dict(self._modes),
            aliases={alias: choose("signal", tag, every_tag) for alias, tag in (aliases or {}).items()},
            key_signals=tuple(choose("output", tag, tags) for tag in key_signals) or tuple(tags[:6]),
            library=None if library is None else user_path(library),
        )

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
        if spellings & (self._taken | {"time"}):
            raise InputError(
                f'the name of "{tag}" is taken; names must differ in more than case or underscores'
            )
        if scale is not None and _finite(scale, f'the scale of "{tag}"') <= 0:
            raise InputError(f'the scale of "{tag}" must be above zero')
        self._taken |= spellings
        signal = kind(tag=tag, name=name or tag, unit=unit, symbol=ca.SX.sym(tag), scale=scale, **rest)
        self._parts.append(signal)
        return signal.symbol

    def _declared(self, symbol: ca.SX, *kinds: type[SomeSignal]) -> SomeSignal:
        if isinstance(symbol, ca.SX) and symbol.is_scalar() and symbol.is_symbolic():
            tag = symbol.name()
            for part in self._parts:
                if isinstance(part, kinds) and part.tag == tag:
                    return part
        methods = " or ".join(f"{kind.__name__.lower()}()" for kind in kinds)
        raise InputError(f"expected a symbol that {methods} returned, but got {symbol!s:.60}")

    def _all(self, kind: type[Part]) -> tuple[Part, ...]:
        return tuple(part for part in self._parts if isinstance(part, kind))

    def _time(self, time: float | str) -> float:
        return parse_time(time, self._time_unit)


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
