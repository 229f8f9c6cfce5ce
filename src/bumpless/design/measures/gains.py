"""A steady-state gain matrix whose rows and columns have names."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless.model import file_kinds
from bumpless.model.claims import claim_input
from bumpless.model.errors import InputError, at_place, unknown
from bumpless.model.files import PathLike, user_path
from bumpless.model.outputs import write_text
from bumpless.model.plant import fold_name
from bumpless.model.spec import as_number
from bumpless.model.tables import as_cell, read_table

MAX_SIGNALS = 500
NO_SCREENS = "the steady-state screens do not apply, since the plant is unstable without these loops"
_GAIN_RANGE = (1e-100, 1e100)  # squares and ratios of gains must stay finite

Matrix = NDArray[np.float64]
Names = str | Iterable[str]
"""Several names, or one text with commas between them."""
Pairs = str | Mapping[str, str] | Iterable[Sequence[str]]
"""Loops as (output, input) pairs, as {output: input}, or as the text "y3:u3,y7:u1"."""


class UnstablePole(NamedTuple):
    """A pole in the right half-plane, with the outputs that show it and the inputs that excite it."""

    value: complex
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    held_by: tuple[tuple[str, str], ...] = ()
    """The loops whose phase lets a PI law hold it by itself. If none is known to, any may be tried."""

    def is_seen_by(self, output: str, moved: str) -> bool:
        return output in self.outputs and moved in self.inputs

    def may_be_held_by(self, output: str, moved: str) -> bool:
        return (output, moved) in self.held_by if self.held_by else self.is_seen_by(output, moved)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Gains:
    """The steady-state model y = G u + D d.

    Parameters
    ----------
    G, D
        A row for each output, and a column for each input or disturbance.
    outputs, inputs, disturbances
        Their names; by default y1…, u1… and d1….
    scales
        By name, the change of a signal that counts as 1. Only `scaled` applies them.
    aliases
        Other names that are accepted for a signal, as {alias: name}.
    stable
        False if the plant is unstable without the loops to be chosen. The screens then do not apply.
    unstable_poles
        Each as (value, the outputs that show it, the inputs that excite it). They decide which signs the
        relative gains and the Niederlinski index should have.
    integrating
        The outputs that ramp after a step, or by output its number of integrators in series. Their rows hold
        the slopes of the ramps.
    horizon
        A time far beyond all settling. In the SSD, a ramp that no loop stops counts with its size by then.
    load_ramps
        The (output, disturbance) pairs in which the disturbance passes more integrators than any input does.
        Their entries in D are the values at the horizon.
    mixed_orders
        For each output that some inputs reach through fewer integrators than others: by input and
        disturbance, that number. Its row is taken at the horizon, so that those inputs keep their small part.
    """

    G: Matrix
    D: Matrix
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    scales: Mapping[str, float] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    stable: bool = True
    unstable_poles: tuple[UnstablePole, ...] = ()
    integrating: Mapping[str, int] = field(default_factory=dict)
    horizon: float = 1e6
    load_ramps: tuple[tuple[str, str], ...] = ()
    mixed_orders: Mapping[str, Mapping[str, int]] = field(default_factory=dict)

    def __init__(
        self,
        G: ArrayLike,
        D: ArrayLike | None = None,
        *,
        outputs: Names | None = None,
        inputs: Names | None = None,
        disturbances: Names | None = None,
        scales: Mapping[str, float] | None = None,
        aliases: Mapping[str, str] | None = None,
        stable: bool = True,
        unstable_poles: Iterable[Sequence[Any]] = (),
        integrating: Names | Mapping[str, int] = (),
        horizon: float = 1e6,
        load_ramps: Iterable[Sequence[str]] = (),
        mixed_orders: Mapping[str, Mapping[str, int]] | None = None,
    ) -> None:
        gain = _matrix("G", G)
        load = _matrix("D", np.empty((len(gain), 0)) if D is None else D)
        if not gain.size:
            raise InputError("a gain matrix needs at least one output and one input")
        if len(load) != len(gain):
            raise InputError(f"G has {len(gain)} rows but D has {len(load)}; each needs one for every output")
        state: dict[str, Any] = vars(self)
        state.update(
            G=gain,
            D=load,
            outputs=_labels("output", "y", outputs, len(gain)),
            inputs=_labels("input", "u", inputs, gain.shape[1]),
            disturbances=_labels("disturbance", "d", disturbances, load.shape[1]),
            aliases=dict(aliases or {}),
            stable=bool(stable),
        )
        self._check_names_and_values()
        state["unstable_poles"] = tuple(
            UnstablePole(complex(value), self.names(shown, "output"), self.names(excited, "input"), *held_by)
            for value, shown, excited, *held_by in unstable_poles
        )
        orders = (
            integrating if isinstance(integrating, Mapping) else dict.fromkeys(split_names(integrating), 1)
        )
        state["integrating"] = {self.name(name, "output"): int(order) for name, order in orders.items()}
        state["load_ramps"] = tuple(
            (self.name(output, "output"), self.name(load, "disturbance")) for output, load in load_ramps
        )
        state["mixed_orders"] = {
            self.name(output, "output"): {self.name(cause): int(order) for cause, order in row.items()}
            for output, row in (mixed_orders or {}).items()
        }
        state.update(stable=self.stable and not self.unstable_poles, horizon=as_number(horizon))
        if self.horizon <= 0:
            raise InputError(f"the horizon is {self.horizon:g}; give a time far beyond all settling")
        state["scales"] = self.by_name(scales or {}, "scale")
        for name, scale in self.scales.items():
            if scale <= 0:
                raise InputError(
                    f"the scale of {name} is {scale:g}; give the positive change that counts as 1"
                )

    def _check_names_and_values(self) -> None:
        seen: dict[str, str] = {}
        for name in self.signals:
            if fold_name(name) in seen:
                spelt = "" if seen[fold_name(name)] == name else f' (once as "{seen[fold_name(name)]}")'
                raise InputError(f'the name "{name}" appears twice{spelt}; give each row and column its own')
            seen[fold_name(name)] = name
        size = np.abs(np.hstack([self.G, self.D]))
        for row, column in np.argwhere(~((size == 0) | (size > _GAIN_RANGE[0]) & (size < _GAIN_RANGE[1]))):
            raise InputError(
                f"the gain from {(self.inputs + self.disturbances)[column]} to {self.outputs[row]} has size "
                f"{size[row, column]:g}; it must be 0, or between {_GAIN_RANGE[0]:g} and {_GAIN_RANGE[1]:g}"
            )

    def __repr__(self) -> str:
        return f"Gains(outputs={self.outputs}, inputs={self.inputs}, disturbances={self.disturbances})"

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of the outputs, inputs and disturbances."""
        return self.outputs + self.inputs + self.disturbances

    @cached_property
    def _spellings(self) -> dict[str, str]:
        known = {fold_name(alias): name for alias, name in self.aliases.items() if name in self.signals}
        return known | {fold_name(name): name for name in self.signals}

    def name(self, spelling: str, kind: str = "signal") -> str:
        """The signal's own name, from any spelling. `kind` may be "output", "input" or "disturbance"."""
        choices: tuple[str, ...] = getattr(self, kind + "s")
        folded = fold_name(str(spelling))
        name = self._spellings.get(folded) or _abbreviated(folded, self.signals)
        if name is None:
            raise unknown(kind, spelling, choices)
        if name not in choices:
            kinds = dict.fromkeys(self.outputs, "an output") | dict.fromkeys(self.inputs, "an input")
            actual = kinds.get(name, "a disturbance")
            raise InputError(f"{name} is {actual}, but here it must be one of the {kind}s: {listed(choices)}")
        return name

    def names(self, spellings: Names, kind: str = "signal") -> tuple[str, ...]:
        """The own names of several signals, each once."""
        return tuple(dict.fromkeys(self.name(spelling, kind) for spelling in split_names(spellings)))

    def by_name(self, values: Mapping[str, float], what: str, kind: str = "signal") -> dict[str, float]:
        """Finite numbers keyed by their signals' own names; `what` they are goes into messages."""
        checked = {}
        for spelling, value in values.items():
            with at_place(f"the {what} of {spelling}"):
                checked[self.name(spelling, kind)] = as_number(value)
        return checked

    def pairs(self, pairs: Pairs) -> tuple[tuple[str, str], ...]:
        """Loops as (output, input) in the signals' own names. No signal may serve two loops."""
        given = split_pairs(pairs, example=f"{self.outputs[0]}:{self.inputs[0]}")
        loops = [(self.name(output, "output"), self.name(moved, "input")) for output, moved in given]
        used = [name for loop in loops for name in loop]
        for name in used:
            if used.count(name) > 1:
                raise InputError(f"{name} is in two pairs; a signal can serve only one loop")
        return tuple(loops)

    def select(
        self, outputs: Names | None = None, inputs: Names | None = None, disturbances: Names | None = None
    ) -> Gains:
        """The named rows and columns, in the order given. What is not stated stays whole."""
        outputs = self.outputs if outputs is None else self.names(outputs, "output")
        inputs = self.inputs if inputs is None else self.names(inputs, "input")
        disturbances = self.disturbances if disturbances is None else self.names(disturbances, "disturbance")
        rows = [self.outputs.index(name) for name in outputs]
        kept = outputs + inputs + disturbances
        mixed = {
            output: {cause: order for cause, order in row.items() if cause in kept}
            for output, row in self.mixed_orders.items()
            if output in kept
        }
        orders = dict(self.integrating)
        for output, row in mixed.items():  # the inputs that made it ramp may be gone
            orders[output] = max([row[x] for x in inputs if x in row] or row.values(), default=0)
        factors = self.horizon ** np.array([self.integrating.get(x, 0) - orders.get(x, 0) for x in outputs])
        load_ramps = [pair for pair in self.load_ramps if set(pair) <= set(kept) and pair[0] not in mixed]
        load_ramps += [(x, load) for x, row in mixed.items() for load in row if row[load] > orders[x]]
        return replace(
            self,
            G=self.G[rows][:, [self.inputs.index(name) for name in inputs]] * factors[:, None],
            D=self.D[rows][:, [self.disturbances.index(name) for name in disturbances]] * factors[:, None],
            outputs=outputs,
            inputs=inputs,
            disturbances=disturbances,
            scales={name: scale for name, scale in self.scales.items() if name in kept},
            unstable_poles=tuple(
                pole._replace(
                    outputs=tuple(x for x in pole.outputs if x in kept),
                    inputs=tuple(x for x in pole.inputs if x in kept),
                )
                for pole in self.unstable_poles
            ),
            integrating={name: order for name, order in orders.items() if name in kept and order},
            load_ramps=tuple(load_ramps),
            mixed_orders=mixed,
        )

    def paired(self, pairs: Pairs) -> Gains:
        """The square part that `pairs` select, with the pairs on its diagonal."""
        outputs, inputs = zip(*self.pairs(pairs), strict=True)
        return self.select(outputs, inputs)

    def scaled(self, scales: Mapping[str, float] | None = None) -> Gains:
        """The gains with each signal counted in its scale (1 if it has none). `scales` override these."""
        merged = replace(self, scales={**self.scales, **self.by_name(scales or {}, "scale")}).scales
        y, u, d = (
            np.array([merged.get(name, 1.0) for name in names])
            for names in (self.outputs, self.inputs, self.disturbances)
        )
        return replace(self, G=self.G * u / y[:, None], D=self.D * d / y[:, None], scales={})

    def to_csv(self, path: PathLike) -> None:
        """Write [G D] as it stands, in full precision, for `load_gains`."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["output", *map(as_cell, self.inputs + self.disturbances)])
        for name, row in zip(self.outputs, np.hstack([self.G, self.D]).tolist(), strict=True):
            writer.writerow([as_cell(name), *row])
        write_text(path, file_kinds.GAINS, text.getvalue())


def load_gains(path: PathLike, disturbances: Names = ()) -> Gains:
    """Read a CSV file with outputs as rows and a header of input names.

    The columns named in `disturbances` become D, and all others G. The file is taken as already scaled.
    """
    table = read_table(path, row_labels=True)
    claim_input(user_path(path), file_kinds.GAINS)
    with at_place(path):
        if fold_name(table.rows[-1]) in ("total", "totals", "sum", "grandtotal"):
            raise InputError(f'the last row, "{table.rows[-1]}", looks like a sum; delete it, or rename it')
        whole = Gains(table.values, outputs=table.rows, inputs=table.columns)
        with at_place("disturbances"):
            loads = whole.names(disturbances)
        for name in set(loads) & set(whole.outputs):
            raise InputError(f"{name} is a row, but a disturbance must be a column")
        inputs = [name for name in whole.inputs if name not in loads]
        if not inputs:
            raise InputError("every column is named as a disturbance; leave at least one as an input")
        load = whole.select(inputs=loads).G if loads else None
        gain = whole.select(inputs=inputs).G
        return Gains(gain, load, outputs=whole.outputs, inputs=inputs, disturbances=loads)


def split_names(names: Names) -> list[str]:
    """The names in a list, or in a text with commas between them."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return list(names)


def split_pairs(pairs: Pairs, example: str = "y1:u1") -> list[tuple[str, str]]:
    """Loops in any of their forms as (output, input), with the names as they were given."""
    given = split_names(pairs) if isinstance(pairs, str) else pairs
    loops = []
    for pair in given.items() if isinstance(given, Mapping) else given:
        parts = pair.split(":") if isinstance(pair, str) else pair
        if len(parts) != 2:
            raise InputError(f'cannot read the pair "{pair}"; write OUTPUT:INPUT, such as {example}')
        loops.append((parts[0], parts[1]))
    if not loops:
        raise InputError(f"no pair is given; write one such as {example}")
    return loops


def listed(names: Sequence[str]) -> str:
    """Names for a message, shortened if they are many."""
    return ", ".join(names if len(names) <= 14 else [*names[:12], "…", names[-1]]) or "none"


def _abbreviated(folded: str, names: Sequence[str]) -> str | None:
    """The only name that `folded` gives with its leading word cut short, as "flo3" does "flow3"."""
    match = re.fullmatch(r"([a-z]{3,})(\d+)\.?([a-z]*)", folded)
    if match is None:
        return None
    in_full = r"{}[a-z]*{}\.?{}".format(*match.groups())
    found = [name for name in names if re.fullmatch(in_full, fold_name(name))]
    return found[0] if len(found) == 1 else None


def _matrix(what: str, values: ArrayLike) -> Matrix:
    try:
        matrix = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold real numbers, in rows of equal length") from None
    if matrix.ndim != 2:
        raise InputError(f"{what} must have rows and columns, but its shape is {matrix.shape}")
    if max(matrix.shape) > MAX_SIGNALS:
        raise InputError(f"{what} has shape {matrix.shape}, past the limit of {MAX_SIGNALS} rows or columns")
    matrix.flags.writeable = False
    return matrix


def _labels(kind: str, prefix: str, names: Names | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{number + 1}" for number in range(count))
    labels = tuple(map(str, split_names(names)))
    if len(labels) != count:
        raise InputError(f"there are {len(labels)} names for {count} {kind}s; give one each")
    return labels
