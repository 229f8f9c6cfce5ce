"""Lets every observer of a run work from its start, so that the estimate is right when a switch needs it."""

from dataclasses import replace
from functools import lru_cache

from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.observer import Observer
from bumpless.controllers.memory import variable_of
from bumpless.model.errors import InputError


@lru_cache(maxsize=64)
def with_standby(
    names: tuple[str, ...], structures: tuple[Configuration, ...], period: float
) -> tuple[Configuration, ...]:
    """The named structures of one run, each with the observers of the others."""
    observers: dict[str, tuple[str, Observer]] = {}
    for name, structure in zip(names, structures, strict=True):
        observers |= {x.output: (name, x) for x in structure.blocks if isinstance(x, Observer)}
    if not observers:
        return structures
    for name, structure in zip(names, structures, strict=True):
        for output, (owner, observer) in observers.items():
            if structure.by_output.get(output, observer) != observer:
                raise InputError(
                    f'{output} is an observer in "{owner}", which runs from the start, but "{name}" computes '
                    "it in another way; give one of the two another output"
                )
    everywhere = tuple(observers[output][1] for output in sorted(observers))
    return tuple(_joined(structure, everywhere, period) for structure in structures)


@lru_cache(maxsize=64)
def _joined(structure: Configuration, observers: tuple[Observer, ...], period: float) -> Configuration:
    standby = tuple(observer for observer in observers if observer.output not in structure.by_output)
    start = dict(structure.start)
    for observer in standby:
        initial = observer.initialise(structure.signals)
        start |= observer.tuning(structure.plant, period) | dict(initial.memory)
        start[variable_of(structure.plant, observer.output)] = initial.output
    # At the head of every shape, each is compiled once.
    others = (block for block in structure.shape if not isinstance(block, Observer))
    shape = (*(observer.untuned() for observer in observers), *others)
    return replace(structure, standby=standby, shape=shape, start=start)
