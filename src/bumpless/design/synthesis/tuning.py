"""PI settings for any pairing, from the plant's linear model with the other loops closed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bumpless.controllers.loop import Loop
from bumpless.controllers.names import Names
from bumpless.controllers.structure import NOTHING, STABILISING, Structure, internal_signals
from bumpless.design.dynamics.closed_loop import AnyStructure, steady_state
from bumpless.design.dynamics.linear import LinearModel, linearise
from bumpless.design.dynamics.parts import SENT
from bumpless.design.dynamics.plant_defaults import design_defaults
from bumpless.design.dynamics.sampled_loop import NEUTRAL
from bumpless.design.dynamics.systems import Complex, Delay, StateSpace, connect
from bumpless.design.measures import gains
from bumpless.design.synthesis import simc
from bumpless.design.synthesis.simc import Setting
from bumpless.model.aspects import signal_of
from bumpless.model.errors import InputError, SimulationError, at_place
from bumpless.model.plant import Plant, fold_name
from bumpless.model.units import parse_time

_POINTS_PER_DECADE = 16
_FEWEST_PERIODS = 5  # in a closed-loop time constant
_SCALES_PER_SCALE = 2.0  # how far an error of one scale may move the valve at once, in the valve's scale
_SCALES_PER_NOISE = 0.1  # and one standard deviation of noise
_SWEEPS, _MOST_HALVINGS = 2, 10
_DIGITS = 3


def tune(
    plant: Plant,
    pairs: gains.Pairs,
    base: AnyStructure = STABILISING,
    *,
    drop: gains.Names = (),
    closed_loop_times: Mapping[str, float | str] | None = None,
    detuning: float = 1.0,
    mode: str | int = "base",
    period: float | str | None = None,
    structures: Mapping[str, Structure] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Structure:
    """The structure `base` with a PI loop on each pair, tuned by the SIMC rule and linearly stable.

    Each loop is fitted with the others closed. Its closed-loop time constant starts at its dead time, and is
    lengthened until its peak sensitivity is below 1.8, with the others closed and open, and its gain suits
    its signals' scales and noise. The new loops are the last of the result's `loops`, in the order given.

    Parameters
    ----------
    pairs
        (output, input) pairs, {output: input}, or a text such as "y3:u3,y7:u1".
    base, drop
        The loops that keep their tunings, and those of them to leave out. A pair replaces the loop that
        moves its input.
    closed_loop_times
        By output, a closed-loop time constant to use instead.
    detuning
        A factor on the other time constants: 2 is about half as fast.
    mode, period, structures, parameters
        As in `linearise`.
    """
    if not 0 < detuning < math.inf:
        raise InputError(f"detuning must be a positive factor, such as 2 for half as fast, not {detuning!r}")
    kept = _as_structure(plant, base, gains.split_names(drop))
    conditions: Any = {"mode": mode, "period": period, "structures": structures, "parameters": parameters}
    steady = steady_state(plant, kept, **conditions)
    names = Names(plant, internal_signals(plant, steady.blocks))
    loops = [(names.controllable(cv), names.writable(mv)) for cv, mv in gains.split_pairs(pairs)]
    outputs, inputs = zip(*loops, strict=True)
    replaced = [block.output for block in steady.structure if block.output in inputs]
    for block in steady.structure:
        if (
            isinstance(block, Loop)
            and block.cv in outputs
            and block.mv not in inputs
            and block.ti is not None
        ):
            raise InputError(
                f'{block.cv} already has a loop, on {block.mv}; to replace it, add drop=["{block.mv}"]'
            )
    model = linearise(plant, kept, inputs=inputs, outputs=outputs, open=replaced, **conditions)
    stated = {}
    for name, time in (closed_loop_times or {}).items():
        with at_place("closed_loop_times"):
            if (output := names.controllable(name)) not in outputs:
                raise InputError(f"{output} is in no pair; choose from {gains.listed(outputs)}")
            stated[outputs.index(output)] = parse_time(time, plant.time_unit)

    settings = _Tuner(model, steady.period, stated).tune(detuning)
    new = [
        Loop(
            cv=cv, mv=mv, kc=_rounded(settings[at].kc), ti=f"{_rounded(settings[at].ti):g} {plant.time_unit}"
        )
        for at, (cv, mv) in enumerate(loops)
    ]
    kept, timing = _without(plant, kept, inputs), {} if period is None else {"period": period}
    return kept.replace(loops=(*kept.loops, *new), **timing)


def _as_structure(plant: Plant, base: AnyStructure, drop: Sequence[str]) -> Structure:
    if isinstance(base, str):
        return Structure(base=base, drop=tuple(drop))
    if isinstance(base, tuple):
        loops = tuple(block for block in base if isinstance(block, Loop))
        base = Structure(base=NOTHING, loops=loops, blocks=tuple(x for x in base if x not in loops))
    if not isinstance(base, Structure):
        raise InputError(f"base must be a structure's name or a Structure(loops=…), not {base!r:.60}")
    own = {_spelt(plant, block.output) for block in (*base.loops, *base.blocks)}
    inherited = [name for name in drop if _spelt(plant, name) not in own]
    return _without(plant, base, drop).replace(drop=(*base.drop, *inherited))


def _without(plant: Plant, structure: Structure, moved: Sequence[str]) -> Structure:
    """The structure less those of its own blocks that move any of these."""
    gone = {_spelt(plant, name) for name in moved}
    return structure.replace(
        loops=[loop for loop in structure.loops if _spelt(plant, loop.output) not in gone],
        blocks=[block for block in structure.blocks if _spelt(plant, block.output) not in gone],
    )


def _spelt(plant: Plant, name: str) -> str:
    names = Names(plant)
    return fold_name(name) if names.is_new(signal_of(name)) else names.writable(name)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


class _Tuner:
    """Tunes the diagonal of a square model. Loops are known by their place on it."""

    def __init__(self, model: LinearModel, period: float, stated: Mapping[int, float]) -> None:
        self.model, self.period, self.stated = model, period, stated
        self.system = model.state_space(pade_order=3)
        self.poles, self.neutral = self._modes({})
        slowest = np.abs(self.poles).min(initial=0.1 / period)
        low, high = math.log10(slowest / (3000 if self.neutral else 300)), math.log10(math.pi / period)
        self.omega = np.logspace(low, high, round(_POINTS_PER_DECADE * (high - low)))
        self.response = model.response(self.omega) * np.exp(-0.5j * self.omega * period)[:, None, None]
        # A direct effect is read a whole period late, and not just the half that the hold takes.
        self.response[:, self.system.D != 0] *= np.exp(-0.5j * self.omega * period)[:, None]
        self.loops = range(len(model.inputs))
        usual = parse_time(design_defaults(model.plant).shortest_closed_loop_time, model.plant.time_unit)
        self.shortest = max(usual, _FEWEST_PERIODS * period)

    def tune(self, detuning: float) -> dict[int, Setting]:
        fixed = self._stabilise()
        free = [loop for loop in self.loops if loop not in fixed]
        for loop in free:
            self._check_effect(loop)
        alone = {loop: self._process(loop, fixed) for loop in free}
        free.sort(key=lambda loop: self._setting(loop, [alone[loop]]).closed_loop_time)
        for halvings in range(_MOST_HALVINGS):
            settings, slowing = dict(fixed), detuning * 2**halvings
            # Closed one by one, the fastest first, each loop gets the sign that the whole needs.
            for loop in free * (_SWEEPS + 1 if len(free) > 1 else 1):
                process = self._process(loop, settings)
                if loop not in settings or simc.direction(process) * settings[loop].kc > 0:
                    agrees = simc.direction(alone[loop]) == simc.direction(process)
                    settings[loop] = self._setting(loop, [process] + [alone[loop]] * agrees, slowing)
            if self._is_stable(settings) and self._is_stable_as_sampled(settings):
                return settings
        remedy = "lengthen closed_loop_times" if self.stated else "choose another pairing: see its RGA and NI"
        raise SimulationError(f"no stable PI tuning was found for {self._describe(free)}; {remedy}")

    def _stabilise(self) -> dict[int, Setting]:
        """For a plant that is unstable as it stands: a loop that cures it, tuned on mirrored poles."""
        unstable, s = self.poles[self.poles.real > 0], 1j * self.omega[:, None]
        if not unstable.size:
            return {}
        mirror = np.prod((s - unstable) / (s + unstable.conj()), axis=1)
        for loop in self.loops:
            process = self.response[:, loop, loop] * mirror
            if process.any():
                model, time = simc.fit(self.omega, process), self._setting(loop, [process]).closed_loop_time
                while time >= model.dead_time / 2:
                    # Such a loop fails at too low a gain too, so it must also work at half its speed.
                    if all(self._is_stable({loop: model.simc(x)}) for x in (time, 2 * time)):
                        return {loop: model.simc(time)}
                    time /= 2
        raise SimulationError(
            f"the plant is unstable without the new loops, and none of {self._describe(list(self.loops))} "
            "cures that alone; start from a base that stabilises it"
        )

    def _check_effect(self, loop: int) -> None:
        sizes = np.abs(self.response[:, loop, loop])
        if not sizes[0] > 1e-9 * sizes.max() or sizes[0] < 0.2 * sizes[_POINTS_PER_DECADE]:
            raise InputError(
                f"{self.model.inputs[loop]} has no lasting effect on {self.model.outputs[loop]}; "
                "pair it with another input"
            )

    def _process(self, loop: int, settings: Mapping[int, Setting]) -> Complex:
        """What a loop sees while the others among `settings` are closed."""
        others, g = [other for other in settings if other != loop], self.response
        if not others:
            return g[:, loop, loop]
        inverse_laws = np.stack([1 / settings[other].response(self.omega) for other in others], axis=1)
        between = g[:, others][:, :, others] + inverse_laws[:, :, None] * np.eye(len(others))
        detour = g[:, [loop]][:, :, others] @ np.linalg.solve(between, g[:, others][:, :, [loop]])
        return g[:, loop, loop] - detour[:, 0, 0]

    def _setting(self, loop: int, processes: list[Complex], slowing: float = 1.0) -> Setting:
        model = simc.fit(self.omega, processes[0])
        if loop in self.stated:
            return model.simc(self.stated[loop])
        fastest = simc.robust_setting(self.omega, model, processes, self.shortest, self._largest_gain(loop))
        return model.simc(
            slowing * (fastest.closed_loop_time + model.dead_time) - model.dead_time * min(slowing, 1)
        )

    def _largest_gain(self, loop: int) -> float:
        output, scales = self.model.outputs[loop], self.model.scales
        noise = getattr(self.model.plant.signals.get(output), "noise", 0.0)
        bounds = ((_SCALES_PER_SCALE, scales.get(output)), (_SCALES_PER_NOISE, noise))
        valve = scales.get(self.model.inputs[loop], math.inf)
        return min((share * valve / size for share, size in bounds if size), default=math.inf)

    def _is_stable(self, settings: Mapping[int, Setting]) -> bool:
        poles, neutral = self._modes(settings)
        # One more neutral mode than before would be an integral that winds for ever.
        return bool((poles.real < 0).all()) and neutral <= self.neutral

    def _is_stable_as_sampled(self, settings: Mapping[int, Setting]) -> bool:
        """`_is_stable` is quick, but takes holds and dead times as Padé terms; this has the last word."""
        laws = []
        for loop, law in settings.items():
            kc, ti = _rounded(law.kc), _rounded(law.ti)
            ki = kc * self.period / ti
            a, b, c, d = np.reshape([1, -ki, 1, -kc - ki], (4, 1, 1))
            laws.append(StateSpace(a, b, c, d, (self.model.outputs[loop],), (self.model.inputs[loop],)))
        return self.model._closed_by(laws).stable

    def _modes(self, settings: Mapping[int, Setting]) -> tuple[Complex, int]:
        """The eigenvalues with these loops closed, less the neutral ones, and the number of those."""
        parts: list[StateSpace | Delay] = [self.system]
        for loop, law in settings.items():
            cv, mv = self.model.outputs[loop], self.model.inputs[loop]
            a, b, c, d = np.reshape([0, -1, law.kc / law.ti, -law.kc], (4, 1, 1))
            parts += [StateSpace(a, b, c, d, (cv,), (mv + SENT,)), Delay(mv + SENT, mv, self.period)]
        poles = np.linalg.eigvals(connect(parts, (), (), pade_order=1).A) + 0j
        neutral = np.abs(poles) * self.period < NEUTRAL
        return poles[~neutral], int(neutral.sum())

    def _describe(self, loops: list[int]) -> str:
        return ", ".join(f"{self.model.outputs[loop]}:{self.model.inputs[loop]}" for loop in loops)
