"""Settings for the loops on the diagonal of a square linear model, each with the others closed."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np

from bumpless.design.dynamics.linear import LinearModel
from bumpless.design.dynamics.parts import SENT
from bumpless.design.dynamics.plant_defaults import design_defaults
from bumpless.design.dynamics.systems import NEUTRAL, Complex, Delay, StateSpace, connect, reduced
from bumpless.design.synthesis import simc
from bumpless.design.synthesis.loop_shaping import Shaped, peak_of, shape
from bumpless.design.synthesis.shelves import shelf
from bumpless.design.synthesis.simc import Bounds, Setting
from bumpless.model.errors import InputError, SimulationError
from bumpless.model.solving.steady import Array
from bumpless.model.units import parse_time

_POINTS_PER_DECADE = 16
_FINER = 3  # for a search, whose best settings may lie close to the limit of stability
_FEWEST_PERIODS = 5  # in a closed-loop time constant
_SCALES_PER_SCALE = 2.0  # how far an error of one scale may move the valve at once, in the valve's scale
_SCALES_PER_NOISE = 0.1  # and one standard deviation of noise
_SCALES_PER_STROKE = 10  # for a valve that states no scale
_SWEEPS, _MOST_HALVINGS = 2, 10
_GOOD_PEAK = 2.0  # of the sensitivity, for a loop that holds an unstable plant
_UNDAMPED = 1e-9  # a damping ratio
_LARGE_RELATIVE_GAIN, _FAR_BETTER = 10.0, 3.0
_MOST_ORDERS = 4  # in which a search closes the loops
_ABOVE_THE_POLES = (3.0, 1.0, 10.0)  # where a slave's process is fitted, in turn
_LEFT_TO_MASTERS = 0.01  # the fastest growth, in a slave's closed-loop time constant
_LEAST_GRIP = 0.1  # the gain around a slave's loop, at its fast response

Settings = dict[int, Setting]


class Tuner:
    """Loops are known by their place on the diagonal.

    `stated` holds closed-loop time constants, and `pid` the loops that get derivative action.
    """

    def __init__(self, model: LinearModel, stated: Mapping[int, float], pid: Collection[int]) -> None:
        self.model, self.period, self.stated, self.pid = model, model._steady.period, stated, pid
        self.system = reduced(model.state_space(pade_order=3), self.period)
        self.poles, self.neutral = self._modes({})
        self.unstable = self.poles[self.poles.real > 0]
        self.omega, self.response = self._sampled_response(_POINTS_PER_DECADE)
        self.loops = range(len(model.inputs))

    def _sampled_response(self, per_decade: int) -> tuple[Array, Complex]:
        period = self.period
        slowest = np.abs(self.poles).min(initial=0.1 / period)
        low, high = math.log10(slowest / (3000 if self.neutral else 300)), math.log10(math.pi / period)
        omega = np.logspace(low, high, round(per_decade * (high - low)))
        response = self.model.response(omega) * np.exp(-0.5j * omega * period)[:, None, None]
        response *= self.model._is_felt(np.abs(response).max(axis=0))
        # A direct effect is read a whole period late, and not just the half that the hold takes.
        response[:, self.system.D != 0] *= np.exp(-0.5j * omega * period)[:, None]
        return omega, response

    @cached_property
    def _fine(self) -> tuple[Array, Complex]:
        return self._sampled_response(_FINER * _POINTS_PER_DECADE)

    def tune(self, detuning: float) -> Settings:
        """Settings with which the whole is stable."""
        if found := self._attempt(detuning):
            return found
        loops, kind = self._describe(self.loops), "PID" if self.pid else "PI"
        if len(self.pid) < len(self.loops) and self._is_beyond_the_rule:
            if Tuner(self.model, self.stated, self.loops)._attempt(detuning):
                raise SimulationError(
                    f"no stable PI tuning was found for {loops}, but there is one with derivative action; "
                    "ask for it with pid=True, or --pid"
                )
            kind = "PI or PID"
        if self.unstable.size:
            verdict = (
                f"no {kind} loop on {loops} stabilises it with any margin"
                if len(self.loops) == 1
                else f"no {kind} settings for {loops} were found that stabilise it"
            )
            raise SimulationError(
                f"the plant is unstable without the new loops (it grows at {self.unstable.real.max():.3g}/"
                f"{self.model.plant.time_unit}), and {verdict}; choose signals with less lag between them, "
                "a cascade or a shorter control period, or start from a base that stabilises it"
            )
        remedy = "lengthen closed_loop_times" if self.stated else "choose another pairing: see its RGA and NI"
        raise SimulationError(f"no stable {kind} tuning was found for {loops}; {remedy}")

    def tune_slaves(self, detuning: float) -> Iterator[Settings]:
        """Settings to try in turn for inner loops, which may leave an unstable plant to their masters."""
        for factor in _ABOVE_THE_POLES if self.unstable.size else ():
            fast = self.omega >= min(factor * abs(self.unstable).max(), self.omega[-_POINTS_PER_DECADE])
            processes = {loop: self.response[fast, loop, loop] for loop in self.loops}
            if all(process.all() for process in processes.values()):
                yield {
                    loop: self._setting(loop, [process], detuning, self.omega[fast])
                    for loop, process in processes.items()
                }
        yield self.tune(detuning)

    def on_fast_responses(self, slaves: Collection[int], detuning: float) -> Settings | None:
        """Settings in which the `slaves` ignore what slowly takes their response back; None if nothing does.

        The slow mode is left to their masters, so these settings need not be stable by themselves.
        """
        settings: Settings = {}
        fast, order = set[int](), sorted(self.loops, key=lambda loop: loop not in slaves)
        for loop in order * (_SWEEPS if len(order) > 1 else 1):
            process = self._process(loop, settings)
            start = self._shelf(process) if loop in slaves else 0
            if not start and not _lasts(process):
                return None
            settings[loop] = setting = self._setting(loop, [process[start:]], detuning, self.omega[start:])
            if start:
                fast.add(loop)
                if abs(setting.response(self.omega) * process)[start] < _LEAST_GRIP:
                    return None
        if not fast:
            return None
        growth = self._modes(settings)[0].real.max(initial=0)
        return (
            settings if all(growth * settings[x].closed_loop_time < _LEFT_TO_MASTERS for x in fast) else None
        )

    def _shelf(self, process: Complex) -> int:
        """Above the unstable poles, below which the phase says nothing of the sign that a loop needs."""
        lowest = _ABOVE_THE_POLES[0] * abs(self.unstable).max(initial=0)
        skipped = int(np.searchsorted(self.omega[:-_POINTS_PER_DECADE], lowest))
        found = shelf(self.omega[skipped:], process[skipped:])
        return found and skipped + found

    def against_fast_responses(self, settings: Settings) -> list[int]:
        """The loops whose sign suits a slow effect, and is wrong for the fast one that it reverses."""
        processes = {loop: self._process(loop, settings) for loop in settings}
        return [
            loop
            for loop, process in processes.items()
            if (start := self._shelf(process)) and process[start].real * settings[loop].kc < 0
        ]

    def peaks(self, settings: Settings) -> dict[int, float]:
        """Each loop's peak sensitivity, with the others closed."""
        omega, response = self._fine
        curves = {x: settings[x].response(omega) * _seen_by(x, settings, omega, response) for x in settings}
        return {loop: float(1 / abs(1 + curve).min()) for loop, curve in curves.items()}

    @property
    def _is_beyond_the_rule(self) -> bool:
        """A stable plant needs no search, since slow enough loops of the right signs always hold it."""
        ramps = abs(self.response[0]) > 5 * abs(self.response[_POINTS_PER_DECADE])
        undamped = self.poles.real > -_UNDAMPED * abs(self.poles)
        return bool(undamped.any() or (ramps.any() and not self.stated))

    def _attempt(self, detuning: float) -> Settings | None:
        for fixed in self._stabilisers():
            if found := self._by_rule(fixed, detuning):
                return found
        for first in self.loops[:_MOST_ORDERS] if self._is_beyond_the_rule else ():
            if found := self._by_search(first):
                return found
        return None

    def _by_rule(self, fixed: Settings, detuning: float) -> Settings | None:
        """SIMC settings for the loops that are not `fixed`."""
        free = [loop for loop in self.loops if loop not in fixed]
        processes = {loop: self._process(loop, fixed) for loop in free}
        alone = {loop: process for loop, process in processes.items() if _lasts(process)}
        first = {loop: self._setting(loop, [process]) for loop, process in alone.items()}
        order = sorted(alone, key=lambda loop: first[loop].closed_loop_time)
        order += self._through_others([loop for loop in free if loop not in alone], fixed | first)
        for halvings in range(_MOST_HALVINGS if free else 1):
            settings, slowing = dict(fixed), detuning * 2**halvings
            # Closed one by one, the fastest first, each loop gets the sign that the whole needs.
            for loop in order * (_SWEEPS + 1 if len(order) > 1 else 1):
                process = self._process(loop, settings)
                if loop not in settings or simc.direction(process) * settings[loop].kc > 0:
                    settings[loop] = self._both_ways(loop, process, alone.get(loop), slowing)
            if self._holds(settings):
                return settings
        return None

    def _both_ways(self, loop: int, closed: Complex, alone: Complex | None, slowing: float) -> Setting:
        """For the process with the other loops closed, and if its sign allows, with them open too."""
        if alone is None or simc.direction(alone) != simc.direction(closed):
            return self._setting(loop, [closed], slowing)
        setting = self._setting(loop, [closed, alone], slowing)
        if abs(alone[0]) > _LARGE_RELATIVE_GAIN * abs(closed[0]):
            # The others hide a slow lag, on which so short an integral time allows hardly any gain.
            other = self._setting(loop, [alone, closed], slowing)
            if abs(other.kc / other.ti) > _FAR_BETTER * abs(setting.kc / setting.ti):
                return other
        return setting

    def _through_others(self, waiting: list[int], closed: Settings) -> list[int]:
        """In their order, loops that act only once others are closed, as on a level that the valve upsets."""
        if not waiting:
            return []
        for loop in waiting:
            if _lasts(process := self._process(loop, closed)):
                others = [other for other in waiting if other != loop]
                return [loop, *self._through_others(others, closed | {loop: self._setting(loop, [process])})]
        is_fast = bool(self._shelf(self._process(waiting[0], closed)))
        raise InputError(
            f"{self.model.inputs[waiting[0]]} has no lasting effect on {self.model.outputs[waiting[0]]}"
            f"{', even with the other loops closed' * bool(closed)}; pair it with another input"
            f"{', or give it a master that holds what takes the effect back' * is_fast}"
        )

    def _stabilisers(self) -> Iterator[Settings]:
        """Loops that make the plant stable by themselves, the most robust first; none if it is already."""
        if not self.unstable.size:
            yield {}
            return
        found = []
        for loop in self.loops:
            if setting := self._on_mirrored_poles(loop):
                curve = setting.response(self.omega) * self.response[:, loop, loop]
                if abs(1 + curve).min() > 1 / _GOOD_PEAK:
                    yield {loop: setting}
                else:
                    found.append((float(peak_of(curve)), loop, setting))
        for loop in self.loops:
            if (shaped := self._shaped(loop, {})) and not shaped.unstable:
                found.append((shaped.peak, loop, shaped.setting))
        for _, loop, setting in sorted(found, key=lambda each: each[0]):
            yield {loop: setting}

    def _on_mirrored_poles(self, loop: int) -> Setting | None:
        """The rule's setting for the stable process of the same size, sped up until it holds the real one."""
        s = 1j * self.omega[:, None]
        process = self.response[:, loop, loop] * np.prod(
            (s - self.unstable) / (s + self.unstable.conj()), axis=1
        )
        if not process.any():
            return None
        model, slowest = self._fastest(loop, [process], self.omega)
        time = self.stated.get(loop, slowest.closed_loop_time)
        while time >= model.dead_time / 2:
            # Such a loop fails at too low a gain too, so it must also work at half its speed.
            if not any(self._count_unstable({loop: model.simc(x)}) for x in (time, 2 * time)):
                return model.simc(time)
            time /= 2
        return None

    def _by_search(self, first: int) -> Settings | None:
        """Close the loop that helps most, then the next; and shape each again with all others closed."""
        settings: Settings = {}
        while waiting := [loop for loop in self.loops if loop not in settings]:
            shaped = {
                loop: x for loop in (waiting if settings else [first]) if (x := self._shaped(loop, settings))
            }
            if not shaped:
                return None
            best = min(shaped, key=lambda loop: shaped[loop][:2])
            settings[best] = shaped[best].setting
        for loop in list(settings) * _SWEEPS * (len(settings) > 1):
            again = self._shaped(loop, settings)
            if again and again.unstable <= self._count_unstable(settings):
                settings[loop] = again.setting
        return settings if self._holds(settings) else None

    def _shaped(self, loop: int, settings: Settings) -> Shaped | None:
        omega, response = self._fine
        return shape(
            omega,
            _seen_by(loop, settings, omega, response),
            self._bounds(loop),
            lambda setting: self._count_unstable(settings | {loop: setting}),
            pid=loop in self.pid,
        )

    def _process(self, loop: int, settings: Settings) -> Complex:
        return _seen_by(loop, settings, self.omega, self.response)

    def _fastest(self, loop: int, processes: list[Complex], omega: Array) -> tuple[simc.Model, Setting]:
        return simc.fastest(omega, processes, self._bounds(loop), pid=loop in self.pid)

    def _setting(
        self, loop: int, processes: list[Complex], slowing: float = 1.0, omega: Array | None = None
    ) -> Setting:
        model, fastest = self._fastest(loop, processes, self.omega if omega is None else omega)
        if loop in self.stated:
            return model.simc(self.stated[loop])
        return model.simc(
            slowing * (fastest.closed_loop_time + model.dead_time) - model.dead_time * min(slowing, 1)
        )

    def _bounds(self, loop: int) -> Bounds:
        plant, output, scales = self.model.plant, self.model.outputs[loop], self.model.scales
        usual = parse_time(design_defaults(plant).shortest_closed_loop_time, plant.time_unit)
        noise, scale = getattr(plant.signals.get(output), "noise", 0.0), scales.get(output)
        strokes = {each.tag: each.high - each.low for each in plant.inputs}
        moved = self.model.inputs[loop]
        valve = scales.get(moved) or strokes.get(moved, math.inf) / _SCALES_PER_STROKE
        return Bounds(
            shortest=max(self.stated.get(loop, usual), _FEWEST_PERIODS * self.period),
            gain=_SCALES_PER_SCALE * valve / scale if scale else math.inf,
            noise_gain=_SCALES_PER_NOISE * valve / noise if noise else math.inf,
            period=self.period,
        )

    def _holds(self, settings: Settings) -> bool:
        """Whether all is stable: first quickly, with Padé terms, and then as it is sampled."""
        # Loops that compete leave a neutral mode, which the count misses if they have taken up another.
        if self.neutral and not all(_lasts(self._process(loop, settings)) for loop in settings):
            return False
        laws = [self._sampled_law(loop, setting.rounded()) for loop, setting in settings.items()]
        return not self._count_unstable(settings) and self.model._closed_by(laws).stable

    def _count_unstable(self, settings: Settings) -> int:
        poles, neutral = self._modes(settings)
        # One more neutral mode than before would be an integral that winds for ever.
        # Rounding can turn two of them in series into an undamped pair, a hair to the left of the axis.
        return int((poles.real * self.period > -NEUTRAL).sum()) + max(0, neutral - self.neutral)

    def _sampled_law(self, loop: int, law: Setting) -> StateSpace:
        ki, lag = law.kc * self.period / law.ti, law.filter + self.period
        kd, decay = law.kc * law.td / lag, law.filter / lag
        terms = [(1.0, -ki), (decay, kd * (1 - decay))][: 1 + bool(law.td)]
        return _law(terms, -law.kc - ki - kd, self.model.outputs[loop], self.model.inputs[loop])

    def _modes(self, settings: Settings) -> tuple[Complex, int]:
        """The eigenvalues with these loops closed, less the neutral ones, and the number of those."""
        parts: list[StateSpace | Delay] = [self.system]
        for loop, law in settings.items():
            cv, mv = self.model.outputs[loop], self.model.inputs[loop]
            lag = law.filter + self.period / 2
            kd = law.kc * law.td / lag
            terms = [(0.0, -law.kc / law.ti), (-1 / lag, kd / lag)][: 1 + bool(law.td)]
            parts += [_law(terms, -law.kc - kd, cv, mv + SENT), Delay(mv + SENT, mv, self.period)]
        poles = np.linalg.eigvals(connect(parts, (), (), pade_order=1).A) + 0j
        neutral = np.abs(poles) * self.period < NEUTRAL
        return poles[~neutral], int(neutral.sum())

    def _describe(self, loops: Iterable[int]) -> str:
        return ", ".join(f"{self.model.outputs[loop]}:{self.model.inputs[loop]}" for loop in loops)


def _law(terms: list[tuple[float, float]], direct: float, cv: str, mv: str) -> StateSpace:
    """The sum of a direct effect and of first-order terms, each given by its pole and its residue."""
    poles, residues = np.transpose(terms)
    return StateSpace(
        np.diag(poles), residues[:, None], np.ones((1, len(terms))), np.array([[direct]]), (cv,), (mv,)
    )


def _seen_by(loop: int, settings: Settings, omega: Array, g: Complex) -> Complex:
    """What a loop sees while the others among `settings` are closed."""
    others = [other for other in settings if other != loop]
    if not others:
        return g[:, loop, loop]
    inverse_laws = np.stack([1 / settings[other].response(omega) for other in others], axis=1)
    between = g[:, others][:, :, others] + inverse_laws[:, :, None] * np.eye(len(others))
    detour = g[:, [loop]][:, :, others] @ np.linalg.solve(between, g[:, others][:, :, [loop]])
    return g[:, loop, loop] - detour[:, 0, 0]


def _lasts(process: Complex) -> bool:
    """Whether its effect remains at the lowest frequencies."""
    sizes = np.abs(process)
    return bool(sizes[0] > 1e-9 * sizes.max() and sizes[0] >= 0.2 * sizes[_POINTS_PER_DECADE])
