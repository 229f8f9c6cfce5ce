"""A loop's gain and integral time, stated as they are or as proportional band and repeats a minute."""

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from bumpless.model.errors import InputError
from bumpless.model.spec import Number, Spec, Time, as_number, one_of
from bumpless.model.units import parse_amount, parse_time

_Percentage = Annotated[
    float,
    BeforeValidator(
        lambda x: parse_amount(x, 100.0) if isinstance(x, str) else as_number(x),
        json_schema_input_type=float | str,
    ),
]
_WITH_BAND = {
    "action": '"reverse" if the output falls as the measurement rises, and else "direct"',
    "cv_span": "[low, high], the range of the measurement's transmitter",
    "mv_span": "[low, high], the output at 0 % and at 100 %",
}


class TuningForm(Spec):
    """`kc` and `ti` always hold the tuning in engineering units. A file gets only the stated form."""

    kc: Number = Field(default_factory=lambda: math.nan)
    ti: Time | None = None
    proportional_band: _Percentage | None = None
    action: Annotated[str, one_of("action", "reverse", "direct")] | None = None
    cv_span: tuple[Number, Number] | None = None
    mv_span: tuple[Number, Number] | None = None
    repeats_per_minute: Number | None = None

    @model_validator(mode="after")
    def _convert(self) -> Self:
        stated = self.model_fields_set
        for key, meaning in _WITH_BAND.items():
            given = getattr(self, key)
            if given is not None and self.proportional_band is None:
                raise InputError(f"{key} belongs to proportional_band; with kc, leave it out")
            if given is None and self.proportional_band is not None:
                raise InputError(f'proportional_band needs the key "{key}": {meaning}')
            if isinstance(given, tuple) and not given[0] < given[1]:
                raise InputError(
                    f"{key} is [low, high], but {list(given)} do not rise; action sets the direction"
                )
        if self.proportional_band is not None:
            if "kc" in stated:
                raise InputError("kc and proportional_band both state the gain; keep one")
            if self.proportional_band <= 0:
                raise InputError("proportional_band must be above zero; action sets the direction")
            sign = 1 if self.action == "reverse" else -1
            self.__dict__["kc"] = as_number(sign * self._gain_times_band / self.proportional_band)
        elif "kc" not in stated:
            raise InputError('the key "kc" is missing; add it, or proportional_band')
        if (repeats := self.repeats_per_minute) is not None:
            if "ti" in stated and self.ti is not None:
                raise InputError("ti and repeats_per_minute both state the integral action; keep one")
            if repeats < 0:
                raise InputError("repeats_per_minute cannot be negative; 0 is a proportional-only loop")
            stated.discard("ti")
            self.__dict__["ti"] = f"{as_number(1 / repeats)!r} min" if repeats else None
        return self

    @property
    def _gain_times_band(self) -> float:
        assert self.cv_span and self.mv_span
        return 100 * (self.mv_span[1] - self.mv_span[0]) / (self.cv_span[1] - self.cv_span[0])

    @model_serializer(mode="wrap")
    def _as_stated(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        derived = {"kc": self.proportional_band is not None, "ti": self.repeats_per_minute is not None}
        return {key: value for key, value in dump(self).items() if not derived.get(key)}

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed. A new `kc` or `ti` becomes a band or repeats, if it has those."""
        if self.proportional_band is not None and "proportional_band" not in changes and "kc" in changes:
            if kc := as_number(changes["kc"]):
                del changes["kc"]
                changes["proportional_band"] = self._gain_times_band / abs(kc)
                changes["action"] = "reverse" if kc > 0 else "direct"
            else:
                changes |= dict.fromkeys(("proportional_band", *_WITH_BAND))
        if self.repeats_per_minute is not None and "repeats_per_minute" not in changes and "ti" in changes:
            ti, changes["repeats_per_minute"] = changes["ti"], None
            if isinstance(ti, str) and parse_time(ti, "min") != parse_time(ti, "s"):  # so it has a unit
                changes |= {"ti": None, "repeats_per_minute": 1 / parse_time(ti, "min")}
        return super().replace(**changes)

    def in_round_figures(self, digits: int) -> Self:
        """With its band and its repeats, if it has them, to this many significant digits."""
        stated = {key: getattr(self, key) for key in ("proportional_band", "repeats_per_minute")}
        rounded = {key: float(f"{value:.{digits}g}") for key, value in stated.items() if value}
        return self.replace(**rounded) if rounded else self

    def _tuning_in_words(self) -> list[str]:
        gain, integral = f"kc {self.kc:g}", "P only" if self.ti is None else f"ti {self.ti}"
        if self.proportional_band is not None:
            gain = f"band {self.proportional_band:.4g} % {self.action} acting ({gain})"
        return [
            gain,
            f"{self.repeats_per_minute:.4g} repeats a minute" if self.repeats_per_minute else integral,
        ]
