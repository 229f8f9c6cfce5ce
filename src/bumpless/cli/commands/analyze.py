"""bumpless analyze"""

from __future__ import annotations

from dataclasses import asdict
from typing import Annotated, Any

from typer import Option

import bumpless as bl
from bumpless.cli import gain_source as shared
from bumpless.cli.options import AsJson, Names, Parameters, list_option, named_values, split_names
from bumpless.cli.printing import note, print_json, print_table, say
from bumpless.cli.tuned_file import Pid, Save, check_pid, note_saved, save_tuned
from bumpless.cli.writing import check_outputs, writing
from bumpless.model.errors import InputError

_STYLE_OF = {"yes": "bold green", "no": "bold red", "unknown": "bold yellow"}


def command(
    source: shared.Source,
    pair: Annotated[
        Names, list_option("The loops as output:input, or a structure; by default the diagonal.", "Y:U,…")
    ] = None,
    disturbances: shared.Disturbances = None,
    effectiveness: shared.Effectiveness = None,
    decoupling: Annotated[
        str | None, Option(metavar="output|input", help="Also test a decoupling controller against failures.")
    ] = None,
    tuning: Annotated[
        Names, list_option("The decoupler's tuning constants; by default alike.", "D1,D2,…")
    ] = None,
    base: shared.Base = None,
    mode: shared.Mode = None,
    include: shared.Includes = None,
    parameter: Parameters = None,
    scale: shared.Scales = None,
    save: Save = None,
    pid: Pid = False,
    as_json: AsJson = False,
) -> None:
    """Measure the interaction and integrity of a pairing."""
    check_outputs({"--save": save}, inputs=[source, *(include or ())])
    check_pid(pid, save)
    if tuning and not decoupling:
        raise InputError("--tuning is for a decoupler; add --decoupling output or --decoupling input")
    weakened = named_values("--effectiveness", effectiveness)
    subject = shared.subject_from(source, base, mode, include, parameter, save=save)
    closed, loops = shared.loops_from(subject, pair)
    gains = shared.gains_from(source, closed, disturbances, scale, needed=shared.signals_in(loops))
    if pair is None and len(gains.outputs) != len(gains.inputs):
        example = f"{gains.outputs[0]}:{gains.inputs[0]}"
        raise InputError(f"the gains of {source} are not square, so name the loops, as in --pair {example}")
    analysis = bl.design.analyze(gains, None if pair is None else loops, effectiveness=weakened)
    constants = split_names(tuning) or None
    failures = _failure_tests(gains.paired(analysis.pairs), decoupling, constants) if decoupling else {}
    saved: list[str] = []
    pairings = {"tuned": analysis.pairs}
    writers = {save: lambda path: saved.extend(save_tuned(path, closed, pairings, pid=pid))}
    with writing(writers, quiet=True):
        if as_json:
            print_json(analysis.to_dict() | failures | ({"saved": saved} if save else {}))
        else:
            _print_analysis(analysis)
            if failures:
                _print_failure_tests(failures)
        for caution in analysis.notes:
            note(f"note: {caution}")
    note_saved(save, saved)


def _failure_tests(square: bl.design.Gains, decoupling: str, tuning: Any) -> dict[str, Any]:
    design = bl.design
    return {
        "sensor_failures": asdict(design.sensor_failure_tolerance(square, decoupling, tuning)),
        "actuator_failures": asdict(design.actuator_failure_tolerance(square, decoupling, tuning)),
        "cic": asdict(design.complete_integral_controllability(square, decoupling)),
        "sensor_to_take_off": {
            name: [asdict(each) for each in design.sensor_to_take_off(square, name, decoupling, tuning)]
            for name in square.inputs
        },
    }


def _print_analysis(analysis: bl.design.Analysis) -> None:
    verdict = f"Decentralised integral controllable: {analysis.dic} ({analysis.dic_reason})"
    say(verdict, _STYLE_OF[analysis.dic])
    rows = [
        [(output, "cyan"), *((f"{value + 0:.3f}".rjust(7), "bold" * (i == j)) for j, value in enumerate(row))]
        for i, ((output, _), row) in enumerate(zip(analysis.pairs, analysis.rga.round(3), strict=True))
    ]
    print_table(["", *(moved.rjust(7) for _, moved in analysis.pairs)], rows, title="Relative gains")
    mu_decides = analysis.screens and (analysis.mu >= 1 or analysis.dic != "no")
    meaning_of_mu = "below 1, the loops may be detuned or opened freely" if mu_decides else ""
    signs = {1: "must be positive", -1: "must be negative, with these unstable poles", None: ""}
    measures: list[list[object]] = [
        ["RGA number", analysis.rga_number, ""],
        ["Niederlinski index", analysis.niederlinski, signs[analysis.niederlinski_sign]],
        ["μ(E)", analysis.mu, meaning_of_mu],
        ["minimum singular value", analysis.min_singular_value, ""],
        ["condition number", analysis.condition_number, ""],
        ["SSD", analysis.ssd, "of the uncontrolled outputs"],
    ]
    if minors := analysis.principal_niederlinski:
        least = min(minors, key=minors.__getitem__)
        measures.insert(2, ["its least for any loops", minors[least], f"those of {least}"])
    print_table(["", "", ""], measures, title="Measures")
    screens = [[name, "passes" if passed else "fails"] for name, passed in analysis.screens.items()]
    print_table(["", ""], screens, title="Screens")
    print_table(["", ""], analysis.deviations.items(), title="Squared deviations")


def _print_failure_tests(tests: dict[str, Any]) -> None:
    say()
    answer = tests["cic"]["answer"]
    say(f"With the decoupler, completely integral controllable: {answer}", _STYLE_OF[answer])
    for part in ("sensor", "actuator"):
        unstable = "; ".join(map(" and ".join, tests[f"{part}_failures"]["unstable"]))
        say(f"At this tuning, {part} failures that make it unstable: {unstable or 'none'}")
    rows = []
    for each in tests["cic"]["subsystems"]:
        loops, rules = shared.loops_text(each["pairs"]), " ".join(each["broken_rules"])
        rows.append([loops, each["determinant"], each["root_sum"], each["answer"], rules])
    print_table(["loops in service", "det BRG", "root sum", "stable at any tuning", "rules broken"], rows)
    advice = []
    for actuator, choices in tests["sensor_to_take_off"].items():
        stable = ", ".join(each["sensor"] for each in choices if each["stable"])
        unstable = ", ".join(each["sensor"] for each in choices if not each["stable"])
        advice.append([actuator, stable, unstable])
    print_table(["failed actuator", "take off one of (best first)", "but not"], advice)
