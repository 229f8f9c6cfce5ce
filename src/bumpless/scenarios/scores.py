"""Metrics that the kernel adds up record by record, for runs whose trajectories are not kept.

They are those of `Run` over the whole run, and agree with them to rounding.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import casadi as ca

from bumpless.engine.clock import instant
from bumpless.engine.kernel import Lane
from bumpless.engine.program import Program
from bumpless.model.plant import Plant


def nominal_of(tag: str) -> str:
    """The variable that holds a signal's value at the run's operating point."""
    return f"{tag} nominal"


def add_up_scores(
    program: Program, plant: Plant, scored: Collection[str], targets: Mapping[str, ca.SX]
) -> None:
    """Inside the record branch: one more trapezoid of each integral."""
    if not scored:
        return
    before = program.variable("$scored at")
    half_width = program.let("$half width", (instant(program) - before) / 2)
    program.assign(before, instant(program))

    def integrate(name: str, height: ca.SX) -> None:
        total, last = program.variable(f"$score {name}", keep=True), program.variable(f"$height {name}")
        program.assign([total, last], [total + half_width * (last + height), height])

    for tag in (output.tag for output in plant.outputs if output.tag in scored):
        target = program.let("$target", targets[tag] if tag in targets else program.variable(nominal_of(tag)))
        error = program.let("$error", ca.fabs(target - program.variable(f"{tag}.healthy")))
        integrate(f"iae {tag}", error)
        worst = program.variable(f"$score emax {tag}", keep=True)
        program.assign(worst, ca.fmax(error, worst))
    for valve in plant.inputs:
        if valve.tag in scored:
            integrate(f"eu {valve.tag}", (valve.symbol - program.variable(nominal_of(valve.tag))) ** 2)
    for tag in sorted({tag for total in plant.totals for tag in (total.of, total.per) if tag}):
        integrate(f"integral {tag}", program.variable(f"{tag}.healthy"))


def read_scores(lane: Lane, plant: Plant, scored: Collection[str], period: float) -> dict[str, float | None]:
    """A finished run's `iae_<output>`, `emax_<output>`, `eu_<input>`, and the plant's totals by name.

    A total whose divisor integrates to zero is None.
    """
    if not scored:
        return {}
    outputs = [output.tag for output in plant.outputs if output.tag in scored]
    scores: dict[str, float | None] = {f"iae_{tag}": lane[f"$score iae {tag}"] * period for tag in outputs}
    scores |= {f"emax_{tag}": lane[f"$score emax {tag}"] for tag in outputs}
    scores |= {f"eu_{u.tag}": lane[f"$score eu {u.tag}"] * period for u in plant.inputs if u.tag in scored}
    for total in plant.totals:
        divisor = lane[f"$score integral {total.per}"] if total.per else 1 / period
        scores[total.name] = lane[f"$score integral {total.of}"] / divisor if divisor else None
    return scores
