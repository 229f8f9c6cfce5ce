"""One entry of a matrix of transfer functions."""

from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from bumpless.controllers import formulas
from bumpless.model.errors import InputError
from bumpless.model.spec import Spec, Time, as_number
from bumpless.model.units import parse_time

MOST_INTEGRATORS = 12  # in series


def is_formula(value: object) -> bool:
    """Whether it is a text that names a parameter, and so no plain number or time such as "90 s"."""
    if not isinstance(value, str):
        return False
    try:
        return bool(formulas.names_in(formulas.renamed(value, str)))
    except InputError:
        if any(sign in value for sign in "*/^("):
            raise
        return False


def coefficient(value: object) -> float | str:
    """A number, or a formula of parameters."""
    return str(value) if is_formula(value) else as_number(value)


def _duration(value: object) -> float | str:
    time = value if isinstance(value, str) else as_number(value)
    if not is_formula(time):
        parse_time(time, "s")
    return time


def _lead(value: object) -> float | str:
    try:
        return as_number(value)
    except InputError:
        return _duration(value)


def _integrators(count: object) -> object:
    if count not in range(MOST_INTEGRATORS + 1):
        raise InputError(f"expected true, false or a number up to {MOST_INTEGRATORS}, but got {count!r:.60}")
    return count


def _one_or_many(value: object) -> object:
    return tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)


Coefficient = Annotated[float | str, BeforeValidator(coefficient)]
Duration = Annotated[float | str, BeforeValidator(_duration)]
Lead = Annotated[float | str, BeforeValidator(_lead)]
_Many = BeforeValidator(_one_or_many)


class Transfer(Spec):
    """gain · Π(lead·s + 1) / Π(lag·s + 1) · exp(−dead_time·s), times the further factors below.

    Times are texts such as "90 s", or numbers in the plant's unit. A negative lead, which is a number,
    gives an inverse response. Any value may also be a formula of the plant's parameters, such as "2 * tau".

    Attributes
    ----------
    integrating
        True divides by s, and a number by that power of s.
    unstable_lags
        Each divides by (lag·s − 1).
    numerator, denominator
        The coefficients of two polynomials in s, the highest power first.
    sample_time
        It makes the polynomials those of a pulse transfer function, in z. The entry then has no lags, leads
        or integrators, its dead time is a whole number of samples, and only its gain may be a formula.
    """

    gain: Coefficient = 1.0
    lags: Annotated[tuple[Duration, ...], _Many] = ()
    dead_time: Duration = 0.0
    leads: Annotated[tuple[Lead, ...], _Many] = ()
    integrating: Annotated[bool | int, BeforeValidator(_integrators)] = False
    unstable_lags: Annotated[tuple[Duration, ...], _Many] = ()
    numerator: Annotated[tuple[Coefficient, ...], _Many] = (1.0,)
    denominator: Annotated[tuple[Coefficient, ...], _Many] = (1.0,)
    sample_time: Time | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_fields_set & {"gain", "numerator"}:
            raise InputError('the key "gain" is missing; add it')
        if any(not is_formula(x) and parse_time(x, "s") == 0 for x in self.lags + self.unstable_lags):
            raise InputError("a lag must be above zero; leave out one that is zero")
        if not self.numerator or not self.denominator or self.denominator[0] == 0:
            raise InputError(
                "a polynomial is a list of coefficients, and the denominator's first is not zero"
            )
        if self.sample_time is not None:
            self._check_discrete(self.sample_time)
        elif len(self.leads) + len(self.trimmed_numerator) - 1 > self.order:
            raise InputError("it has more leads than lags, so it would differentiate; add a short lag")
        elif len(self.trimmed_numerator) - 1 > self.order - len(self.lags):
            raise InputError("the numerator's degree is above the denominator's; multiply the lags into that")
        return self

    def _check_discrete(self, sample_time: float | str) -> None:
        if parse_time(sample_time, "s") == 0:
            raise InputError("sample_time must be above zero; leave it out for continuous time")
        if self.lags or self.leads or self.unstable_lags or self.integrating:
            raise InputError("with a sample_time, give numerator and denominator in z, and no lags or leads")
        if any(map(is_formula, (*self.numerator, *self.denominator, self.dead_time))):
            raise InputError("with a sample_time, only the gain can depend on parameters; give numbers")

    @property
    def order(self) -> int:
        """The number of its poles."""
        return len(self.lags + self.unstable_lags + self.denominator) - 1 + self.integrating

    @property
    def trimmed_numerator(self) -> tuple[float | str, ...]:
        """The numerator without leading zeros."""
        first = next((at for at, value in enumerate(self.numerator) if value != 0), -1)
        return self.numerator[first:]
