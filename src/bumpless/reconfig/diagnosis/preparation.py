"""Checks a diagnoser against its plant, and fills in what it leaves unsaid."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

from bumpless.controllers import formulas
from bumpless.model.errors import InputError, at_place
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output
from bumpless.model.units import parse_amount, parse_time, whole_periods
from bumpless.reconfig.diagnosis.detector import Channel, Detector
from bumpless.reconfig.diagnosis.entry import Diagnoser
from bumpless.reconfig.diagnosis.functions import OwnFunction, function_of
from bumpless.reconfig.diagnosis.ideal import IdealDiagnoser
from bumpless.reconfig.diagnosis.residuals import CusumDetector, FrozenDetector, RangeDetector
from bumpless.reconfig.diagnosis.trained import PCADetector, Sampler
from bumpless.reconfig.diagnosis.valves import KnownFlow, ValveDetector, healthy_lag, known_flows
from bumpless.reconfig.diagnosis.watch import PreparedDetector
from bumpless.reconfig.entries import Timing
from bumpless.reconfig.positions import check_position
from bumpless.results.wording import quantity

# In samples. A lost sensor is found first, so that its valve is not blamed for it.
_PERSIST = {"valve": 10, "position": 10, "frozen": 5, "range": 3, "cusum": 1, "pca": 6, "custom": 1}
_SMOOTHING_SAMPLES = 5
_TOLERANCE, _POSITION_NOISE = "1 %", "0.2 %"
_lag_of = lru_cache(maxsize=256)(healthy_lag)


def prepare_ideal(entry: Diagnoser, number: int, plant: Plant, timing: Timing, delay: int) -> IdealDiagnoser:
    """`delay` is the scenario's diagnosis delay."""
    named = _tags(plant, entry.confused_with, Input, Output)
    # The plant's own parts come first, so that a spare changes nothing in whom their faults are blamed on.
    kinds = [
        parts for each in (plant.without_spares or plant, plant) for parts in (each.inputs, each.outputs)
    ]
    groups = tuple(tuple(part.tag for part in parts) for parts in kinds)
    every = None if entry.false_alarm_every is None else parse_time(entry.false_alarm_every, timing.unit)
    if every == 0:
        raise InputError("false_alarm_every must be above zero; for no false alarms, leave it out")
    return IdealDiagnoser(
        number=number,
        targets=_tags(plant, entry.targets, Input, Output),
        delay=delay if entry.delay is None else timing.periods(entry.delay),
        spread=min(parse_time(entry.spread, timing.unit) / timing.period, 2.0**53),
        missed=entry.missed,
        wrong=entry.wrong,
        suspects=(named,) if named else groups,
        sensors=groups[-1],
        false_alarm_every=every and every / timing.period,
    )


def prepare_detector(
    entry: Diagnoser, number: int, plant: Plant, mode: str, period: float, *, noise: bool
) -> PreparedDetector:
    if entry.kind == "frozen" and not noise:
        raise InputError("without noise a steady sensor looks frozen; set noise = true, or drop this entry")
    return _prepared(entry, number, plant, mode, period)


@lru_cache(maxsize=64)
def _prepared(entry: Diagnoser, number: int, plant: Plant, mode: str, period: float) -> PreparedDetector:
    preparer = _Preparer(entry, number, plant, mode, period)
    kinds = {
        "valve": preparer.valves,
        "position": preparer.valves,
        "frozen": preparer.frozen,
        "range": preparer.range,
        "cusum": preparer.cusum,
        "pca": preparer.pca,
        "custom": preparer.custom,
    }
    return kinds[entry.kind]()


def _tags(plant: Plant, names: Sequence[str], *kinds: type[Input | Output]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(plant.find(name, *kinds).tag for name in names))


class _Preparer:
    def __init__(self, entry: Diagnoser, number: int, plant: Plant, mode: str, period: float) -> None:
        self.entry, self.number, self.plant, self.period = entry, number, plant, period
        self.point = plant.operating_point(mode)
        assert not isinstance(entry.model, str), "a model's file is read with its scenario"
        self.model = entry.model
        if entry.every is not None and self._time(entry.every) == 0:
            raise InputError("every must be above zero; for every instant, make it the period")
        every = entry.every or (self.model and self.model.interval) or plant.defaults.record_every or period
        self.every = whole_periods(self._time(every), period)

    def _time(self, time: float | str) -> float:
        return parse_time(time, self.plant.time_unit)

    def _samples(self, time: float | str | None, default: float) -> float:
        return default if time is None else self._time(time) / (self.every * self.period)

    def _finish(
        self,
        detector: Detector,
        settings: Sequence[Mapping[str, float]] = ({},),
        may_lose: Sequence[str] = (),
        own: OwnFunction | None = None,
    ) -> PreparedDetector:
        """`settings` are by channel."""
        variables = detector.variables.set_to(due=self.every, every=self.every)
        samples = whole_periods(self._samples(self.entry.persist, _PERSIST[self.entry.kind]), 1.0)
        for channel, values in zip(detector.channels, settings, strict=True):
            variables |= detector.of(channel).set_to(**{"samples": samples, **values})
        sensors = frozenset(may_lose).intersection(self.plant.sensors_behind)
        return PreparedDetector(detector, variables, sensors, own)

    def _formula(self, text: str) -> str:
        return formulas.renamed(text, lambda name: self.plant.find(name, Output, Input).tag)

    @staticmethod
    def _value(formula: str, point: Mapping[str, float]) -> float:
        value = float(formulas.evaluate(formula, point.__getitem__))
        if not math.isfinite(value):
            raise InputError(f'"{formula}" has no finite value at the operating point')
        return value

    def valves(self) -> PreparedDetector:
        entry, plant = self.entry, self.plant
        tags = _tags(plant, entry.targets, Input)
        if entry.kind == "position":
            flows: Mapping[str, KnownFlow | None] = dict.fromkeys(valve.tag for valve in plant.inputs)
            for tag in tags or flows:
                check_position(plant, plant.find(tag, Input))
        else:
            flows = {tags[0]: KnownFlow(flow=entry.flow)} if entry.flow else known_flows(plant)
        if entry.kind == "valve" and (bypasses := [tag for tag in tags if plant.signals[tag].spare_of]):
            raise InputError(
                f'a flow cannot tell {bypasses[0]} from the valve beside it; use kind = "position"'
            )
        if not flows or any(tag not in flows for tag in tags):
            blind = next((tag for tag in tags if tag not in flows), "this plant's valves")
            raise InputError(
                f'no measured flow is known for {blind}; name one target and its flow = "a reading", '
                'or assume position transmitters with kind = "position"'
            )
        channels, settings = zip(*(self._valve(tag, flows[tag]) for tag in tags or flows), strict=True)
        return self._finish(ValveDetector(self.number, channels), settings)

    def _valve(self, tag: str, known: KnownFlow | None) -> tuple[Channel, dict[str, float]]:
        entry, valve = self.entry, self.plant.find(tag, Input)
        main = self.plant.find(valve.spare_of or tag, Input)
        travel = main.high - main.low if math.isfinite(main.high - main.low) else abs(main.nominal)
        usual = (known and known.tolerance) or _TOLERANCE
        tolerance = parse_amount(usual if entry.tolerance is None else entry.tolerance, travel)
        noise = parse_amount(_POSITION_NOISE if entry.noise is None else entry.noise, travel)
        if tolerance <= 0 or noise < 0:
            raise InputError(f"{tag} needs a tolerance above {quantity(0, valve.unit)} and no negative noise")
        lag = _lag_of(self.plant, valve) if entry.lag is None else self._time(entry.lag)
        settings = {
            "expected": self.point[tag],
            "approach": _share_per_step(lag / self.period),
            "smoothing": _share_per_step(self._samples(entry.smoothing, _SMOOTHING_SAMPLES)),
            "tolerance": tolerance,
            "noise": noise,
        }
        if known is None:
            return Channel(tag, ()), settings
        with at_place(f"the flow of {tag}"):
            flow = self._formula(known.flow)
            # A valve that this mode keeps nearly shut is calibrated in the base mode.
            point = self.point if abs(self.point[tag]) > 0.05 * travel else self.plant.operating_point()
            if not point[tag] or not self._value(flow, point):
                raise InputError('it is zero at the operating point; use kind = "position" or "cusum"')
        return Channel(tag, (flow,)), settings | {"opening_per_flow": point[tag] / self._value(flow, point)}

    def frozen(self) -> PreparedDetector:
        plant = self.plant
        tags = _tags(plant, self.entry.targets, Output) or tuple(x.tag for x in plant.outputs if x.noise)
        if not tags:
            raise InputError('no sensor of this plant has noise, so a steady one looks frozen; use "range"')
        samples = whole_periods(self._samples(self.entry.persist, _PERSIST["frozen"]), 1.0)
        settings = []
        for tag in tags:
            noisy = [x for x in plant.outputs if x.tag in plant.sensors_behind[tag] and x.noise]
            if not noisy:
                raise InputError(f'{tag} has no noise, so it looks frozen when steady; use "range" for it')
            held = min(sensor.analyser_period or 0.0 for sensor in noisy)  # between an analyser's reports
            held_samples = math.ceil(self._samples(held + self.period, 0.0) - 1e-9) if held else 0
            settings.append({"samples": samples + held_samples, "reading": math.inf})
        channels = tuple(Channel(tag, (tag,)) for tag in tags)
        return self._finish(FrozenDetector(self.number, channels), settings, tags)

    def range(self) -> PreparedDetector:
        entry, tags = self.entry, _tags(self.plant, self.entry.targets, Output)
        low = -math.inf if entry.low is None else entry.low
        high = math.inf if entry.high is None else entry.high
        for tag in tags:
            if not low <= self.point[tag] <= high:
                raise InputError(f"{tag} starts at {self.point[tag]:.5g}, outside {low:g}…{high:g}; widen it")
        channels = tuple(Channel(tag, (tag,)) for tag in tags)
        settings = [{"low": low, "high": high} for _ in tags]
        return self._finish(RangeDetector(self.number, channels), settings, tags)

    def _blamed(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The targets, and those of them that would count as lost."""
        tags = _tags(self.plant, self.entry.targets, Input, Output)
        return tags, tags if self.entry.lost else ()

    def cusum(self) -> PreparedDetector:
        entry, (tags, lost) = self.entry, self._blamed()
        residual = self._formula(entry.residual or "")
        settings = {"allowance": entry.allowance or 0.0, "threshold": entry.threshold or 0.0}
        detector = CusumDetector(self.number, (Channel("".join(tags), (residual,)),), entry.lost)
        return self._finish(detector, [settings | {"centre": self._value(residual, self.point)}], lost)

    def _sample_of(self, signals: Sequence[str]) -> tuple[Channel]:
        return (Channel("", tuple(self.plant.find(name, Output, Input).tag for name in signals)),)

    def pca(self) -> PreparedDetector:
        assert self.model is not None
        (tags, lost), channels = self._blamed(), self._sample_of(self.model.signals)
        if unseen := [tag for tag in tags if tag not in channels[0].formulas]:
            raise InputError(f"the model does not read {unseen[0]}, so it could never blame it")
        detector = PCADetector(self.number, channels, self.model, tags, self.entry.lost)
        return self._finish(detector, may_lose=lost)

    def custom(self) -> PreparedDetector:
        entry, (tags, lost) = self.entry, self._blamed()
        assert entry.detector is not None
        function_of(entry.detector)  # refuses an unknown name before the run
        own = OwnFunction(name=entry.detector, window=entry.window, targets=tags, lost=entry.lost)
        return self._finish(Sampler(self.number, self._sample_of(entry.signals)), may_lose=lost, own=own)


def _share_per_step(time_constant_in_steps: float) -> float:
    return -math.expm1(-1 / time_constant_in_steps) if time_constant_in_steps else 1.0
