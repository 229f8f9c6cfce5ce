"""A diagnoser, as a scenario states it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from bumpless.model.errors import InputError, at_place
from bumpless.model.files import user_path
from bumpless.model.spec import Amount, Names, Number, Spec, Time, Whole, one_of
from bumpless.reconfig.diagnosis.functions import name_of
from bumpless.reconfig.diagnosis.pca import PCA

_SAMPLING = ("every", "persist")
KEYS = {  # by kind: the keys that it needs, and those that it may have
    "valve": ((), ("targets", "flow", "tolerance", "smoothing", "lag", *_SAMPLING)),
    "position": ((), ("targets", "noise", "tolerance", "smoothing", "lag", *_SAMPLING)),
    "frozen": ((), ("targets", *_SAMPLING)),
    "range": (("targets",), ("low", "high", *_SAMPLING)),
    "cusum": (("residual", "allowance", "threshold"), ("targets", "lost", *_SAMPLING)),
    "pca": (("model",), ("targets", "lost", *_SAMPLING)),
    "custom": (("detector", "signals"), ("targets", "lost", "window", "every")),
    "ideal": ((), ("targets", "delay", "spread", "missed", "wrong", "confused_with", "false_alarm_every")),
}


def _model(value: object) -> str | PCA:
    if isinstance(value, dict):
        return PCA(**value)
    if isinstance(value, str | PCA):
        return value
    if hasattr(value, "__fspath__"):
        return str(value.__fspath__())
    raise InputError(f"expected the path of a saved PCA model, or a PCA, not {value!r:.60}")


def _detector(value: object) -> str:
    if isinstance(value, str) or callable(value):
        return name_of(value)
    raise InputError(f"expected a function, or the name of an installed detector, not {value!r:.60}")


Model = Annotated[
    str | PCA,
    PlainValidator(_model),
    PlainSerializer(lambda model: model if isinstance(model, str) else model.to_dict()),
]
Probability = Annotated[Number, Field(ge=0, le=1)]
Size = Annotated[Number, Field(ge=0)]


class Diagnoser(Spec):
    """Decides which parts have failed. A scenario with any diagnoser has no perfect diagnosis.

    Attributes
    ----------
    kind
        "valve" and "position" compare a valve's command with its flow or its position transmitter.
        "frozen" and "range" find lost sensors. "cusum" sums a residual, "pca" applies a trained `model`,
        and "custom" calls your `detector`. "ideal" reads no signal: it knows the faults, and errs by chance.
    targets
        The parts that it may declare failed. Without any, "cusum", "pca" and "custom" only report an anomaly,
        and the other kinds watch every part that they can.
    every, persist
        The time between its samples, and how long the evidence must last.
    flow
        A reading, or a formula of readings, that is proportional to the opening of the one target.
    tolerance, smoothing, lag, noise
        The mismatch that a valve may have (a percentage is of its travel), the time constant that smooths
        the mismatch, the healthy valve's time constant, and its position transmitter's standard deviation.
    low, high
        The readings outside which a sensor is lost.
    residual, allowance, threshold
        A formula of readings and commands; the deviation from its value at the operating point that is
        ignored; and the sum of the excess, over samples, at which the alarm comes.
    lost
        Whether a sensor that it blames counts as lost, so that the loops that read it go to manual.
    detector, signals, window
        A function that gets an array of the latest `window` samples, a column for each of `signals`.
        It returns one of `targets`, or True for an anomaly, or None or False.
    delay, spread
        The least time from a fault to its diagnosis, and the mean of a further, exponential delay.
    missed, wrong, confused_with
        The probabilities that a fault is never diagnosed, and that it is laid on another of `confused_with`.
    false_alarm_every
        The mean time between false alarms, each of which blames one of `confused_with`.
    """

    kind: Annotated[str, one_of("diagnoser kind", *KEYS)]
    targets: Names = ()
    every: Time | None = None
    persist: Time | None = None
    flow: str | None = None
    tolerance: Amount | None = None
    smoothing: Time | None = None
    lag: Time | None = None
    noise: Amount | None = None
    low: Number | None = None
    high: Number | None = None
    residual: str | None = None
    allowance: Size | None = None
    threshold: Size | None = None
    lost: bool = False
    model: Model | None = None
    detector: Annotated[str, BeforeValidator(_detector)] | None = None
    signals: Names = ()
    window: Annotated[Whole, Field(ge=1, le=100_000)] = 1
    delay: Time | None = None
    spread: Time = 0.0
    missed: Probability = 0.0
    wrong: Probability = 0.0
    confused_with: Names = ()
    false_alarm_every: Time | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_target(cls, values: Any) -> Any:
        """Faults have a `target`, so people write that here too."""
        if isinstance(values, dict) and "target" in values and "targets" not in values:
            return {"targets" if key == "target" else key: value for key, value in values.items()}
        return values

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed, optional = KEYS[self.kind]
        fields = type(self).model_fields
        given = [key for key in fields if key != "kind" and getattr(self, key) != fields[key].default]
        for key in given:
            if key not in needed + optional:
                raise InputError(f'"{self.kind}" has no {key}; it takes {", ".join(needed + optional)}')
        for key in needed:
            if key not in given:
                raise InputError(f'"{self.kind}" needs the key "{key}"; add it')
        if (self.flow and len(self.targets) != 1) or (self.residual and len(self.targets) > 1):
            raise InputError("a flow or a residual shows one part; give each target an entry of its own")
        if self.kind == "range" and self.low is None and self.high is None:
            raise InputError('"range" needs low, high or both')
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise InputError(f"low = {self.low:g} is not below high = {self.high:g}")
        if self.missed + self.wrong > 1 + 1e-12:
            raise InputError("missed and wrong are shares of all faults, so together they cannot exceed 1")
        return self


def with_models_read(diagnosers: Sequence[Diagnoser], folder: Path) -> tuple[Diagnoser, ...]:
    """The diagnosers with their PCA files, which are relative to `folder`, read in."""
    entries = list(diagnosers)
    for index, entry in enumerate(entries):
        if isinstance(entry.model, str):
            with at_place(f"diagnosers #{index + 1}"):
                entries[index] = entry.model_copy(update={"model": PCA.load(user_path(entry.model, folder))})
    return tuple(entries)
