"""What can take a failed part's place: spares that are there, virtual sensors, and new spares."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from bumpless.commissioning.hardening.bench import Bench
from bumpless.commissioning.hardening.remnant import StandIns, failed_parts, readings_lost
from bumpless.design.estimation.observers import observer
from bumpless.model.errors import BumplessError
from bumpless.model.plant import fold_name
from bumpless.model.signals import Input
from bumpless.reconfig.spares import Spare, twins


def at_hand(bench: Bench) -> Iterator[StandIns]:
    """The choices that need no new hardware. The first uses the campaign's own spares, if it has any."""
    fitted = _fitted(bench)
    if fitted:
        yield StandIns(fitted)
    yield StandIns()
    nominal, campaign = bench.trial_set.configuration, bench.trial_set.campaign
    unread = [tag for tag in _lost_readings(bench) if tag not in fitted]
    watching = {*nominal.watched, *(logic.output for logic in nominal.interlocks.values())}
    guarded = any(set(unread).intersection(nominal.by_output[name].inputs) for name in watching)
    if unread and not guarded:  # an interlock must not rest on an estimate
        failed = sorted(
            {*bench.parts, *(x for tag in bench.parts for x in bench.plant.sensors_behind.get(tag, ()))}
        )
        conditions: dict[str, Any] = {
            "mode": campaign.mode,
            "structures": campaign.structures,
            "parameters": campaign.parameters,
        }
        with suppress(BumplessError):
            with warnings.catch_warnings(action="ignore"):
                observers = tuple(
                    observer(
                        bench.plant,
                        tag,
                        bench.trial_set.name,
                        without=failed,
                        period=bench.trial_set.period,
                        **conditions,
                    )
                    for tag in unread
                )
            yield StandIns(fitted | {x.estimates: x.output for x in observers}, observers=observers)


def with_new_spares(bench: Bench) -> Iterator[StandIns]:
    """A transmitter for each lost sensor; and then also a bypass for each failed valve."""
    plant, fitted = bench.plant, _fitted(bench)
    sensors = [tag for tag in _lost_readings(bench) if not getattr(plant.signals[tag], "derived", False)]
    valves = [tag for tag in bench.parts if isinstance(plant.signals[tag], Input)]
    for parts in dict.fromkeys([tuple(sensors), (*sensors, *valves)]):
        spares = {tag: _new_spare(bench, tag) for tag in parts if tag not in fitted}
        if spares:
            yield StandIns(
                fitted | {tag: spare.name for tag, spare in spares.items()}, tuple(spares.values())
            )


def _lost_readings(bench: Bench) -> list[str]:
    return readings_lost(bench.trial_set.configuration, failed_parts(bench.plant, bench.faults)[0])


def _fitted(bench: Bench) -> dict[str, str]:
    """By each failed part that has one, a sound twin. A sensor in a vote needs none."""
    nominal, (lost, _) = bench.trial_set.configuration, failed_parts(bench.plant, bench.faults)
    valves = [tag for tag in bench.parts if tag in nominal.by_output]
    busy = {*bench.parts, *nominal.by_output}
    sensors = _lost_readings(bench) if nominal.loss(lost).blinded or nominal.interlocks else []
    return {tag: x for tag in (*sensors, *valves) for x in reversed(twins(bench.plant, tag)) if x not in busy}


def _new_spare(bench: Bench, tag: str) -> Spare:
    part = bench.plant.signals[tag]
    name = f"{tag}_{'bypass' if isinstance(part, Input) else 'spare'}"
    while (
        fold_name(name) in bench.plant.spellings or name.casefold() in bench.trial_set.configuration.signals
    ):
        name += "_2"
    return Spare(name=name, of=part.spare_of or tag)
