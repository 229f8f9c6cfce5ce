"""A stale kernel would be a wrong answer in silence, so whatever the code depends on is changed here."""

import dataclasses
import math
import os
import runpy
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from unittest import mock

import casadi as ca
import llvmlite
import llvmlite.binding as llvm
import numpy as np
import pydantic
import pytest

import bumpless as bl
from bumpless.controllers.relations import Follower
from bumpless.engine import plant_steps
from bumpless.engine.cache.keys import key_of
from bumpless.engine.compiler import emit, instructions, kernel
from bumpless.engine.compiler.kernel import processor, toolchain
from bumpless.engine.integrators import integration
from bumpless.engine.plant_steps import cached_steps, composed_steps
from bumpless.simulation import closed_loop
from bumpless.simulation.layout import Layout
from bumpless.simulation.preparation import prepare

NEXT = math.nextafter
MODEL = {"signals": ["y", "u"], "means": [0, 0], "deviations": [1, 1], "variances": [1]}
MODEL |= {"loadings": [[0.6, 0.8]], "t2_limit": 9, "q_limit": 9}
SCRIPT = """
import bumpless as bl
plant = bl.PlantBuilder("lag", time_unit="s")
plant.derivative(x := plant.state("x", 0, "1"), plant.input("u", 0, "1") - x)
plant.output("y", x, "1", noise=0.1)
loop, fault = bl.Loop(cv="y", mv="u", kc=1), {"kind": "stuck", "target": "u", "at": 1}
settings = {"structures": {"main": bl.Structure(loops=[loop])}, "structure": "main", "faults": [fault]}
bl.simulate(bl.Scenario(plant=plant.build(bl.Defaults(period=1)), duration=2, **settings))
"""


def tank(*, rate=0.5, law=ca.sin, start=0.0, noise=0.1, high=9.0, swap=False, delay=0.0, **defaults):
    plant = bl.PlantBuilder("tank", time_unit="s")
    u, d, p = plant.input("u", 0, "1"), plant.disturbance("d", 0, "1"), plant.parameter("p", 1, "1")
    x, z = plant.state("x", start, "1"), plant.state("z", 0, "1")
    plant.derivative(x, rate * (u + d - p * x))
    plant.derivative(z, law(z) - x if swap else law(plant.delayed(x, delay) if delay else x) - z)
    plant.limit(plant.output("y", z, "1", noise=noise), "too high", high=high)
    return plant.build(bl.Defaults(**{"period": 0.5} | defaults), at_rest=False)


def controller(gain):
    return bl.Controller(name="own", reads="y", writes="u", step=lambda now: {"u": gain * (1 - now["y"])})


def scenario(*blocks, plant=None, **settings):
    structures = {"main": bl.Structure(blocks=blocks or [controller(0.5)])}
    settings = {"structure": "main", "duration": 10} | settings
    return bl.Scenario(plant=plant or tank(), structures=structures, **settings)


def key(scenario, **changes):
    loop = closed_loop.ClosedLoop(dataclasses.replace(prepare(scenario).layout, **changes))
    return key_of((loop.ingredients(), toolchain(processor())), closed_loop.__name__)


def bits(run):
    return {name: column.tobytes() for name, column in run.columns.items()}, run.events, run.bounds


@pytest.fixture
def anew(monkeypatch):
    """Simulates as a new process would. Gives the run's bits, and the programs composed and compiled."""
    work, sym, emit_object = Counter(), ca.SX.sym, llvm.TargetMachine.emit_object

    # Watched in the libraries, since to replace a function of Bumpless would change the key.
    def counted_sym(name, *shape):
        work["composed"] += name == "noise"  # a closed loop makes this symbol once
        return sym(name, *shape)

    def counted_emit(*arguments):
        work["compiled"] += 1
        return emit_object(*arguments)

    def simulate(scenario, *, cached=True):
        prepare(scenario)  # which tries a new kind of block in a program
        for remembering in (closed_loop._compiled, cached_steps, composed_steps, kernel._routine_code):
            remembering.cache_clear()
        work.clear()
        with monkeypatch.context() as patch:
            patch.setattr(ca.SX, "sym", counted_sym)
            patch.setattr(llvm.TargetMachine, "emit_object", counted_emit)
            if not cached:
                patch.setenv("BUMPLESS_CACHE", "off")
            try:
                outcome = bits(bl.simulate(scenario))
            except bl.SimulationError as error:
                outcome = str(error)
        return outcome, +work

    return simulate


def test_whatever_the_code_depends_on_changes_the_key_even_by_one_bit():
    plants = [{"rate": NEXT(0.5, 1)}, {"law": ca.tanh}, {"start": 5e-324}, {"noise": NEXT(0.1, 1)}]
    plants += [{"high": NEXT(9, 10)}, {"swap": True}, {"delay": 1}, {"delay": NEXT(1, 2)}]
    plants += [{"stepper": "rk4"}, {"max_step": 0.25}]
    blocks = [controller(NEXT(0.5, 1)), bl.Loop(cv="y", mv="u", kc=1), bl.Loop(cv="y", mv="u", kc=1, td=1)]
    blocks += [bl.Formula(output="u", formula=f"{gain!r} * y") for gain in (0.5, NEXT(0.5, 1))]
    models = [MODEL, MODEL | {"loadings": [[0.6, NEXT(0.8, 1)]]}, MODEL | {"q_limit": NEXT(9, 10)}]
    scenarios = [scenario(), *(scenario(plant=tank(**each)) for each in plants), *map(scenario, blocks)]
    scenarios += [scenario(diagnosers=[{"kind": "pca", "model": bl.PCA(**x), "every": 1}]) for x in models]
    keys = list(map(key, scenarios))
    assert None not in keys
    assert len(set(keys)) == len(keys)
    assert key(scenario(seed=7, duration=20)) == keys[0]


def test_every_field_of_a_layout_changes_the_key():
    base = scenario()
    layout = prepare(base).layout
    others = {
        bool: lambda x: not x,
        int: lambda x: x + 1,
        float: lambda x: NEXT(x, 9),
        str: "checking".format,
    }
    others |= {frozenset: lambda x: x | {"new"}, type(None): lambda _: frozenset()}
    keys = [key(base)]
    for field in dataclasses.fields(Layout):
        if field.name not in ("plant", "structures", "detectors"):
            value = getattr(layout, field.name)
            keys.append(key(base, **{field.name: others.get(type(value), lambda x: (x,))(value)}))
    assert len(set(keys) - {None}) == len(keys)


def test_symbols_of_one_name_are_told_apart():
    a, b = ca.SX.sym("x"), ca.SX.sym("x")
    values = ([a, b, a - b], [a, b, b - a], [a, a, a - b], [a, ca.vertcat(b, a - b)])
    assert len({key_of(value, emit.__name__) for value in values}) == len(values)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (ca, "__version__", "0"),
        (np, "__version__", "0"),
        (pydantic, "VERSION", "0"),
        (llvmlite, "__version__", "0"),
        (sys, "version", "0"),
        (integration, "TOLERANCE", 1e-3),
        (instructions, "INSTRUCTIONS", instructions.INSTRUCTIONS | {"add": "fsub {F} {0}, {1}"}),
        (closed_loop, "advance_ramps", closed_loop.measure),
        (closed_loop, "advance_ramps", lambda *_: None),
        (closed_loop, "advance_ramps", mock.Mock()),
        (integration.Integration, "observe", lambda _: None),
        (integration.Integration.observe, "__code__", integration.Integration.solve_roots.__code__),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_version_or_a_patch_has_another_key_or_none(monkeypatch, owner, name, value):
    base = scenario()
    before = key(base)
    monkeypatch.setattr(owner, name, value)
    assert key(base) != before


CASES = {
    "a Python controller": scenario,
    "a delay": lambda: scenario(plant=tank(delay=1.2)),
    "a stiff plant": lambda: scenario(plant=tank(rate=1e7)),
    "a fault, a detector and a switch": lambda: scenario(
        bl.Loop(cv="y", mv="u", kc=1, ti=2, setpoint=0.5),
        faults=[{"kind": "bias", "target": "y", "value": 5, "at": 3}],
        diagnosers=[{"kind": "pca", "model": bl.PCA(**MODEL), "every": 1, "targets": ["y"]}],
        reconfigure=[{"at": 8, "to": "none"}],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_repeat_neither_composes_nor_compiles_and_has_the_same_bits(anew, case):
    first, work = anew(CASES[case]())
    assert work["compiled"] >= (2 if "stiff" in case else 1)
    assert anew(CASES[case]()) == (first, {})
    assert anew(CASES[case](), cached=False) == (first, work)


def test_a_cached_program_has_all_that_a_composed_one_shows():
    layout = prepare(scenario(plant=tank(delay=1.2))).layout
    composed, cached = (closed_loop._compiled.__wrapped__(layout, 1, processor())[0] for _ in range(2))
    shown = {name for name in vars(composed.program) if not name.startswith("_")} - {"statements"}
    assert "statements" not in vars(cached.program)
    assert {x: vars(cached.program).get(x) for x in shown} == {x: vars(composed.program)[x] for x in shown}


def test_a_breakdown_is_explained_as_well_from_the_cache(anew):
    def broken():
        return scenario(plant=tank(law=lambda x: ca.sqrt(0.1 - x)))

    message, _ = anew(broken())
    assert 'the derivative of "z"' in message
    assert anew(broken()) == (message, {"composed": 1})


def test_a_users_class_is_composed_each_time_and_keyed_by_its_instructions(anew):
    gain = [0.5]

    class Gain(Follower):
        def describe(self):
            return "a gain that no field shows"

        def law(self, signal):
            return gain[0] * signal(self.of)

    first, _ = anew(scenario(Gain(output="u", of="y")))
    assert anew(scenario(Gain(output="u", of="y"))) == (first, {"composed": 1})
    gain[0] = 0.25
    assert anew(scenario(Gain(output="u", of="y")))[0] != first


def test_a_reference_integrator_is_composed_but_not_compiled_again(anew):
    first, _ = anew(scenario(integrator="cvodes", duration=2))
    assert anew(scenario(integrator="cvodes", duration=2)) == (first, {"composed": 1})


def test_other_lanes_and_another_processor_get_their_own_code(anew, monkeypatch, folder):
    anew(scenario())
    closed_loop.compiled(prepare(scenario()).layout, 2)
    monkeypatch.setenv("BUMPLESS_CPU", "" if processor().lanes == 2 else "generic")
    anew(scenario())
    assert len(list(folder.iterdir())) == 3 * 2


def test_the_loss_of_either_entry_is_made_good(anew, folder):
    first, _ = anew(scenario())
    for path in list(folder.iterdir()):
        path.write_bytes(path.read_bytes()[:-1])
        outcome, work = anew(scenario())
        assert (outcome, work["composed"]) == (first, 1)
    assert anew(scenario()) == (first, {})


def test_processes_share_a_kernel_until_the_source_changes(python, tmp_path, folder):
    package = shutil.copytree(Path(bl.__file__).parent, tmp_path / "src" / "bumpless")
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)

    def entries_after_a_run(seed):
        settings = {"PYTHONPATH": os.pathsep.join([str(package.parent), *sys.path]), "PYTHONHASHSEED": seed}
        subprocess.run([python, script], env=os.environ | settings, check=True, capture_output=True)
        return len(list(folder.iterdir()))

    runpy.run_path(str(script))  # whatever this process has done before must not count
    assert entries_after_a_run("1") == 2
    with (package / "gym" / "task.py").open("a") as file:
        file.write("# a module that the run does not even import\n")
    assert entries_after_a_run("2") == 3  # the instructions are the same, so they are not compiled again


def test_no_key_is_made_for_steps_that_are_too_small_to_store(anew, monkeypatch):
    monkeypatch.setattr(plant_steps, "key_of", lambda *_: pytest.fail("a key was made"))
    anew(scenario())


def chain(last_rate=1.0):
    """Enough states for the plant's steps to be compiled apart."""
    plant = bl.PlantBuilder("chain", time_unit="s")
    before = plant.input("u", 0, "1")
    for number in range(100):
        x = plant.state(f"x{number}", 0, "1")
        plant.derivative(x, (last_rate if number == 2 else 1.0) * ca.tanh(before - x))
        if number == 3:
            plant.output("y", x, "1")
        before = x
    return plant.build(bl.Defaults(period=0.5), at_rest=False)


def test_a_new_fault_does_not_compile_a_large_plant_again_but_a_new_equation_does(anew):
    stuck = [bl.Fault(kind="stuck", target="u", at=2)]
    first = anew(scenario(plant=chain()))[1]
    outcome, work = anew(scenario(plant=chain(), faults=stuck))
    assert first["compiled"] > 1 and work["compiled"] == 1
    assert composed_steps.cache_info().currsize == 0
    assert outcome == anew(scenario(plant=chain(), faults=stuck), cached=False)[0]
    changed, work = anew(scenario(plant=chain(last_rate=2.0), faults=stuck))
    assert work["compiled"] > 1 and changed != outcome
