"""PI or PID settings for any pairing, from the plant's linear model with the other loops closed."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bumpless.controllers.block import Block, OperatorSetPoint, StatedBlock
from bumpless.controllers.dcs.interlock import Gate, Trip
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import Names
from bumpless.controllers.structure import NOTHING, STABILISING, Structure, internal_signals
from bumpless.design.dynamics.closed_loop import AnyStructure, SteadyState, resolved
from bumpless.design.dynamics.exact_gains import gains_of
from bumpless.design.dynamics.linear import LinearModel, model_at
from bumpless.design.dynamics.resting.design_point import design_point, warn_of_departures
from bumpless.design.measures import gains
from bumpless.design.measures.interaction import rga
from bumpless.design.measures.signs import sign_problems
from bumpless.design.synthesis.simc import FILTER_RATIOS, Setting
from bumpless.design.synthesis.tuner import Tuner
from bumpless.model.aspects import SETPOINT, signal_of
from bumpless.model.errors import BumplessError, InputError, SimulationError, at_place
from bumpless.model.plant import Plant, fold_name
from bumpless.model.signals import Input
from bumpless.model.units import parse_time

Pair = tuple[str, str]
_FRAGILE = 3.0  # a peak sensitivity
_AT_ITS_TARGET = 1e-4  # of its value


def tune(
    plant: Plant,
    pairs: gains.Pairs,
    base: AnyStructure = STABILISING,
    *,
    drop: gains.Names = (),
    closed_loop_times: Mapping[str, float | str] | None = None,
    detuning: float = 1.0,
    pid: bool | gains.Names = False,
    mode: str | int = "base",
    period: float | str | None = None,
    structures: Mapping[str, Structure] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Structure:
    """The structure `base` with a PI loop on each pair, tuned by the SIMC rule and linearly stable.

    Each loop is fitted with the others closed. Its closed-loop time constant starts at its dead time, and is
    lengthened until its peak sensitivity is below 1.8, with the others closed and open, and its gain suits
    its signals' scales and noise. The new loops are the last of the result's `loops`, in the order given.
    It warns of a relative gain that has the wrong sign, and of a loop whose sign opposes its fast response.
    It raises an error if no stable setting is found.

    Parameters
    ----------
    pairs
        (output, input) pairs, {output: input}, or a text such as "y3:u3,y7:u1". In a cascade, such as
        "T:Tj.sp,Tj:coolant", the inner loops are tuned first.
    base, drop
        The loops that keep their tunings, and those of them to leave out. A pair replaces the loop that
        moves its input.
    closed_loop_times
        By output, a closed-loop time constant to use instead.
    detuning
        A factor on the other time constants: 2 is about half as fast.
    pid
        True gives every loop derivative action, and names give it to the loops on those outputs.
    mode, period, structures, parameters
        As in `linearise`.
    """
    if not 0 < detuning < math.inf:
        raise InputError(f"detuning must be a positive factor, such as 2 for half as fast, not {detuning!r}")
    kept = _as_structure(plant, base, gains.split_names(drop))
    conditions: Any = {"mode": mode, "period": period, "structures": structures, "parameters": parameters}
    blocks, _ = resolved(plant, kept, period, structures)
    names = Names(plant, internal_signals(plant, blocks))
    loops = [(names.controllable(cv), names.writable(mv)) for cv, mv in gains.split_pairs(pairs)]
    outputs, inputs = zip(*loops, strict=True)
    for side in (inputs, outputs):
        for name in (name for name in side if side.count(name) > 1):
            raise InputError(f"{name} is named twice; keep one")
    for block in blocks:
        if isinstance(block, Gate) and block.output in inputs:
            raise InputError(
                f"{block.output} has an interlock ({block.describe()}); pair with the signal that it "
                f'passes on, or remove it with drop=["{block.output}"]'
            )
        if (
            isinstance(block, Loop)
            and block.cv in outputs
            and block.mv not in inputs
            and block.ti is not None
        ):
            raise InputError(
                f'{block.cv} already has a loop, on {block.mv}; to replace it, add drop=["{block.mv}"]'
            )

    def paired(name: str) -> str:
        if (output := names.controllable(name)) not in outputs:
            raise InputError(f"{output} is in no pair; choose from {gains.listed(outputs)}")
        return output

    with at_place("closed_loop_times"):
        stated = {
            paired(x): parse_time(time, plant.time_unit) for x, time in (closed_loop_times or {}).items()
        }
    with at_place("pid"):
        with_derivative = set(
            outputs[: pid * len(outputs)] if isinstance(pid, bool) else map(paired, gains.split_names(pid))
        )

    request = _Request(plant, kept, loops, stated, with_derivative, detuning, conditions)
    settings = request.tune(layers(loops), {})
    for pair in loops:
        if pair[0] not in stated:
            _warn_of_violence(plant, mode, pair, settings[pair])
    tuned = request.with_loops(settings)
    return tuned if period is None else tuned.replace(period=period)


def layers(loops: Sequence[Pair]) -> list[list[Pair]]:
    """The slaves of these loops, the innermost first, and last all the loops that have no master here."""
    moved = {mv for _, mv in loops}
    slaves = [loop for loop in loops if SETPOINT.of(loop[0]) in moved]
    if len(slaves) == len(loops):
        raise InputError("these loops move each other's set points in a cycle; let one of them move a valve")
    return [*(layers(slaves) if slaves else ()), [loop for loop in loops if loop not in slaves]]


@dataclass(frozen=True)
class _Request:
    plant: Plant
    kept: Structure
    loops: Sequence[Pair]
    stated: Mapping[str, float]
    pid: set[str]
    detuning: float
    conditions: Mapping[str, Any]

    def tune(self, waiting: list[list[Pair]], done: dict[Pair, Setting]) -> dict[Pair, Setting]:
        """Settings for the `waiting` layers too."""
        layer, *outer = waiting
        outputs, inputs = zip(*layer, strict=True)
        steady = self._steady_state(done, is_cascade=bool(done or outer))
        opened = [mv for each in waiting for _, mv in each]
        model = model_at(steady, inputs, outputs, [x.output for x in steady.structure if x.output in opened])
        stated = {at: self.stated[cv] for at, cv in enumerate(outputs) if cv in self.stated}
        tuner = Tuner(model, stated, [at for at, cv in enumerate(outputs) if cv in self.pid])
        if not outer:
            warn_of_departures(steady, self.conditions["mode"])
        if found := self._on_fast_responses(tuner, waiting, done):
            return found
        if not outer:
            _warn_of_signs(model)
            settings = tuner.tune(self.detuning)
            for at in tuner.against_fast_responses(settings):
                _warn_of_reversal(*layer[at])
            if tuner.unstable.size:
                _warn_of_peaks({layer[at]: peak for at, peak in tuner.peaks(settings).items()})
            return done | {layer[at]: setting for at, setting in settings.items()}
        failures = []
        try:
            for settings in tuner.tune_slaves(self.detuning):
                try:
                    return self.tune(outer, done | {layer[at]: setting for at, setting in settings.items()})
                except SimulationError as error:
                    failures.append(error)
        except SimulationError as error:
            failures.append(error)
        raise failures[0]

    def _on_fast_responses(
        self, tuner: Tuner, waiting: list[list[Pair]], done: dict[Pair, Setting]
    ) -> dict[Pair, Setting] | None:
        """All the settings, if this layer has slaves whose masters, new or kept, let them be tuned so."""
        layer, *outer = waiting
        moved = {x.output for x in tuner.model._steady.structure if not isinstance(x, OperatorSetPoint)}
        slaves = [at for at, (cv, _) in enumerate(layer) if SETPOINT.of(cv) in moved]
        if not slaves or not (fast := tuner.on_fast_responses(slaves, self.detuning)):
            return None
        settings = done | {layer[at]: setting for at, setting in fast.items()}
        with suppress(BumplessError):
            settings = self.tune(outer, settings) if outer else settings
            whole = model_at(self._steady_state(settings, is_cascade=True), outputs=[mv for _, mv in layer])
            # If a valve has no lasting effect on its master's signal either, a new set point winds it up.
            targets = [name.endswith(SETPOINT) for name in whole.inputs]
            if whole._loop.stable and not any(slopes[:, targets].any() for slopes in whole._long_run.ramps):
                return settings
        return None

    def _steady_state(self, done: Mapping[Pair, Setting], is_cascade: bool) -> SteadyState:
        """Where the new loops will hold the plant, which does not depend on their settings."""
        closed = self.with_loops({loop: done.get(loop, Setting(1.0, 1.0, 1.0)) for loop in self.loops})
        if is_cascade:
            return design_point(self.plant, closed, **self.conditions)
        try:
            without = design_point(self.plant, self.kept, **self.conditions)
        except SimulationError:
            return design_point(self.plant, closed, **self.conditions)
        targets = self.plant.operating_point(self.conditions["mode"])
        if not all(
            math.isclose(without.point[cv], targets[cv], rel_tol=_AT_ITS_TARGET, abs_tol=1e-9)
            for cv, _ in self.loops
            if cv in targets
        ):
            with suppress(SimulationError):
                return design_point(self.plant, closed, **self.conditions)
        return without

    def with_loops(self, settings: Mapping[Pair, Setting]) -> Structure:
        kept = _without(self.plant, self.kept, [mv for _, mv in self.loops])
        new = [_loop(pair, settings[pair], self.plant.time_unit) for pair in self.loops]
        return kept.replace(loops=(*kept.loops, *new))


def _loop(pair: Pair, setting: Setting, unit: str) -> Loop:
    written = setting.rounded()
    times = {"ti": written.ti, "td": written.td}
    if not math.isclose(setting.filter * FILTER_RATIOS[0], setting.td):
        times["filter"] = written.filter
    return Loop(
        cv=pair[0], mv=pair[1], kc=written.kc, **{key: f"{x:g} {unit}" for key, x in times.items() if x}
    )


def _warn_of_reversal(cv: str, mv: str) -> None:
    warnings.warn(
        f"{mv} moves {cv} one way at once and the other way in the long run; {cv}:{mv} has the sign for the "
        "long run, so it is slow and at first makes an error worse. For a fast loop, which needs the other "
        f'sign, tune it together with a master that holds what drifts, as in "LEVEL:{cv}.sp,{cv}:{mv}"',
        stacklevel=4,
    )


def _warn_of_peaks(peaks: Mapping[Pair, float]) -> None:
    worst = max(peaks, key=peaks.__getitem__)
    if peaks[worst] > _FRAGILE:
        warnings.warn(
            f"{':'.join(worst)} is stable, but with a peak sensitivity of {peaks[worst]:.2g} a small "
            "error in the model can upset it; derivative action, a cascade or another pairing may do better",
            stacklevel=4,
        )


def _warn_of_violence(plant: Plant, mode: str | int, pair: Pair, setting: Setting) -> None:
    """Where nothing bounds the gain for want of scales, and it is one that few valves would bear."""
    sensor, valve = (plant.signals.get(name) for name in pair)
    if not sensor or not isinstance(valve, Input):
        return
    point, stroke = plant.operating_point(mode), valve.high - valve.low
    lacking = [] if sensor.scale else [sensor.tag]
    if stroke == math.inf:
        stroke, lacking = 2 * abs(point[valve.tag]), lacking + ([] if valve.scale else [valve.tag])
    error = sensor.scale / 10 if sensor.scale else abs(point[sensor.tag]) / 100
    if lacking and 0 < stroke < (move := abs(setting.kc) * error):
        warnings.warn(
            f"an error of {error:.2g} in {sensor.tag} moves {valve.tag} by {move:.2g} at once; to bound "
            f"that, give {' and '.join(lacking)} a scale in the plant, or ask for a slower loop",
            stacklevel=3,
        )


def _warn_of_signs(model: LinearModel) -> None:
    if len(model.inputs) > 1:
        with suppress(InputError):  # a singular pairing is refused later, in the tuner's words
            square = gains_of(model, len(model.inputs))
            for problem in sign_problems(square, rga(square)):
                warnings.warn(problem, stacklevel=4)


def _as_structure(plant: Plant, base: AnyStructure, drop: Sequence[str]) -> Structure:
    if isinstance(base, str):
        return Structure(base=base, drop=tuple(drop))
    if isinstance(base, tuple):
        loops = tuple(block for block in base if isinstance(block, Loop))
        base = Structure(base=NOTHING, loops=loops, blocks=tuple(x for x in base if x not in loops))
    if not isinstance(base, Structure):
        raise InputError(f"base must be a structure's name or a Structure(loops=…), not {base!r:.60}")
    own = {_spelt(plant, block.output) for entry in (*base.loops, *base.blocks) for block in _named(entry)}
    inherited = [name for name in drop if _spelt(plant, name) not in own]
    return _without(plant, base, drop).replace(drop=(*base.drop, *inherited))


def _without(plant: Plant, structure: Structure, moved: Sequence[str]) -> Structure:
    """The structure less those of its own blocks that move any of these."""
    gone = {_spelt(plant, name) for name in moved}
    blocks: list[StatedBlock] = []
    for entry in structure.blocks:
        left = [block for block in _named(entry) if _spelt(plant, block.output) not in gone]
        blocks += [entry] if len(left) == len(_named(entry)) else left
    loops = [loop for loop in structure.loops if _spelt(plant, loop.output) not in gone]
    return structure.replace(loops=loops, blocks=blocks)


def _named(entry: StatedBlock) -> list[Block]:
    """The blocks by whose outputs an entry can be dropped, in whole or in part."""
    return [entry] if isinstance(entry, Block) else [x for x in entry.parts() if not isinstance(x, Trip)]


def _spelt(plant: Plant, name: str) -> str:
    names = Names(plant)
    return fold_name(name) if names.is_new(signal_of(name)) else names.writable(name)
