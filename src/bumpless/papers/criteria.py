"""When one of our values counts as the published one. Each rule has its test and its words side by side."""

from collections.abc import Callable
from typing import NamedTuple

_ROUNDING = 1e-12


class Criterion(NamedTuple):
    text: str
    close: Callable[[float, float], bool]

    def is_met(self, published: float | str, ours: float | str) -> bool:
        """Words must be the same. A word in place of a number, such as "tripped", never agrees."""
        if isinstance(published, str) or isinstance(ours, str):
            return published == ours
        return bool(self.close(published, ours))


def same() -> Criterion:
    return Criterion("the same as published", lambda published, ours: published == ours)


def within(absolute: float = 0.0, percent: float = 0.0) -> Criterion:
    def close(published: float, ours: float) -> bool:
        return abs(ours - published) <= absolute + percent / 100 * abs(published) + _ROUNDING

    margins = [f"{absolute:g}"] * bool(absolute) + [f"{percent:g} %"] * bool(percent)
    return Criterion(f"within {' plus '.join(margins)} of the published value", close)


def improvement(percent: float) -> Criterion:
    """For an EIP, whose own relative error means nothing near zero."""
    ratios = within(percent=percent)
    return Criterion(
        f"the ratio to the base, 1 − EIP/100, is within {percent:g} % of the published ratio",
        lambda published, ours: ratios.close(100 - published, 100 - ours),
    )


def sign(dead_band: float = 0.0) -> Criterion:
    def side(value: float) -> tuple[bool, bool, bool]:
        return value < -dead_band, abs(value) <= dead_band, value > dead_band

    zero = f", where anything within ±{dead_band:g} counts as zero" if dead_band else ""
    return Criterion(f"the same sign{zero}", lambda published, ours: side(published) == side(ours))


CRITERIA: dict[str, Callable[..., Criterion]] = {
    rule.__name__: rule for rule in (same, within, improvement, sign)
}
