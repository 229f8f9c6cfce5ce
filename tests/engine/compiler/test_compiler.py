"""The compiler against CasADi's own evaluation, NumPy, and a plain interpreter of programs."""

import math

import casadi as ca
import numpy as np
import pytest

from bumpless import InputError
from bumpless.engine.compiler import emit, packing
from bumpless.engine.compiler.expressions import _FROM_C_LIBRARY
from bumpless.engine.compiler.kernel import Kernel, Machine, Processor
from bumpless.engine.compiler.program import HALT, Program
from bumpless.engine.compiler.statements import Assign, Each, Routine
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.signals import named

BASELINE = Processor("generic", "", fused_multiply_add=False, lanes=2)


def compiled(formula, *columns, lanes=4, target=None):
    program = Program()
    inputs = program.privates(len(columns))
    result = program.keep(program.let(formula(*inputs)))
    machine = Machine(Kernel(program, lanes, target))
    results = []
    for start in range(0, len(columns[0]), lanes):
        for n, column in enumerate(columns):
            machine.memory[program.slot_of(inputs[n])] = np.resize(column[start : start + lanes], lanes)
        machine.advance(1)
        results += machine.memory[program.slot_of(result)].tolist()
    return np.array(results[: len(columns[0])])


@pytest.mark.parametrize("target", [None, BASELINE], ids=["host", "baseline"])
def test_exp_and_log_are_right_to_a_few_last_places(target):
    rng = np.random.default_rng(1)
    x = np.concatenate([rng.uniform(-700, 700, 2000), rng.normal(size=2000)])
    np.testing.assert_allclose(compiled(ca.exp, x, target=target), np.exp(x), rtol=5e-16)
    np.testing.assert_allclose(compiled(ca.log, np.exp(x), target=target), np.log(np.exp(x)), rtol=1e-15)


def test_exp_log_and_powers_at_the_ends_of_their_ranges():
    inf, nan = np.inf, np.nan
    np.testing.assert_equal(compiled(ca.exp, [0, -inf, -1e4, 1e4, inf, nan]), [1, 0, 0, inf, inf, nan])
    np.testing.assert_equal(compiled(ca.log, [1, 0, -1, inf, nan]), [0, -inf, nan, inf, nan])
    np.testing.assert_allclose(compiled(lambda x: x**1.5, [0, 4, -1]), [0, 8, nan], rtol=1e-15)
    np.testing.assert_allclose(compiled(lambda x: x**-151, [-1.01]), [(-1.01) ** -151], rtol=1e-13)


@pytest.mark.parametrize("lanes", [1, 4])
@pytest.mark.parametrize("name", _FROM_C_LIBRARY)
def test_every_function_of_the_c_library_is_found(name, lanes):
    """A symbol that the platform lacks would abort the process."""
    x = np.array([0.1, 0.35, 0.6, 0.9]) + (name == "acosh")
    columns = [x, [0.3, -0.2, 0.25, 0.7]] if name in ("atan2", "fmod", "remainder", "hypot") else [x]
    expected = list(map(getattr(math, name), *columns))
    # Python has its own forms of some of them, which may differ in the last place or two.
    np.testing.assert_allclose(compiled(getattr(ca, name), *columns, lanes=lanes), expected, rtol=5e-16)


@pytest.mark.parametrize("target", [None, BASELINE], ids=["host", "baseline"])
def test_the_c_library_is_found_for_what_decides_a_jump(target):
    def formula(x, y):
        return ca.floor(1e3 * x**y) + ca.ceil(1e3 * ca.exp(x)) + ca.floor(1e3 * ca.log(y))

    assert compiled(formula, [2], [0.5], target=target) == 1414 + 7390 - 694


def test_clipping_does_not_hide_a_nan():
    np.testing.assert_equal(compiled(lambda x: ca.fmin(1, ca.fmax(x, 0)), [np.nan, 2, -2]), [np.nan, 1, 0])


UNARY = [ca.fabs, ca.sin, ca.tanh, ca.erf, ca.sign, lambda x: -x, lambda x: x * x, lambda x: 2 * x]
UNARY += [lambda x: ca.sqrt(x * x + 1), lambda x: ca.exp(-x * x), lambda x: ca.log(1 + x * x)]
UNARY += [lambda x: ca.floor(x + 0.123), lambda x: ca.ceil(x + 0.123), lambda x: (1 + x * x) ** 0.3]
BINARY = [ca.plus, ca.minus, ca.times, ca.fmin, ca.fmax, ca.hypot, lambda x, y: x / (1 + y * y)]
BINARY += [lambda x, y: ca.if_else(x < y + 0.1, x * y, x - y), lambda x, y: ca.copysign(x, y + 0.123)]
BINARY += [lambda x, y: ca.logic_or(x > 0.2, y <= -0.2) + ca.logic_and(x != y, ca.logic_not(y > 0.2))]


@pytest.mark.parametrize("seed", range(8))
def test_random_expressions_match_casadi_and_are_the_same_in_every_lane_count(seed):
    def formula(*inputs):
        rng, pool = np.random.default_rng(seed), list(inputs)
        for _ in range(60):
            a, b = (pool[i] for i in rng.integers(len(pool), size=2))
            pool.append(rng.choice(UNARY)(a) if rng.random() < 0.4 else rng.choice(BINARY)(a, b))
        return sum(pool)

    columns = np.random.default_rng(seed).normal(size=(3, 16))
    symbols = [ca.SX.sym(name) for name in "abc"]
    expected = ca.Function("f", symbols, [formula(*symbols)])(*(column[None] for column in columns))
    scalar = compiled(formula, *columns, lanes=1)
    np.testing.assert_allclose(scalar, expected.full().ravel(), rtol=1e-11)
    np.testing.assert_array_equal(compiled(formula, *columns, lanes=8), scalar)


@pytest.mark.parametrize("components", range(2, 10))
def test_packing_one_runs_like_operations_changes_no_bit(components, monkeypatch):
    def formula(*inputs):
        rng = np.random.default_rng(components)
        pool = [[x * (1.1 + n / 7) - inputs[n % 3] / 3 for n in range(components)] for x in inputs]
        for _ in range(25):
            a, b = (pool[i] for i in rng.integers(len(pool), size=2))
            b = [b, b[::-1], [sum(b) / components] * components][rng.integers(3)]
            is_unary = rng.random() < 0.4
            pool.append([*map(rng.choice(UNARY), a)] if is_unary else [*map(rng.choice(BINARY), a, b)])
        return sum(x * (n + 1.5) for each in pool for n, x in enumerate(each))

    def noting(*arguments):
        packs.update(found := packing.packs_in(*arguments))
        return found

    packs, columns = {}, np.random.default_rng(components).normal(size=(3, 16))
    monkeypatch.setattr(emit, "packs_in", noting)
    target = BASELINE if components % 3 == 0 else None
    one, four = (compiled(formula, *columns, lanes=lanes, target=target) for lanes in (1, 4))
    assert len(packs) > 20
    assert np.isfinite(one).all()
    np.testing.assert_array_equal(one, four)


def test_an_operation_that_cannot_be_compiled_is_named():
    with pytest.raises(InputError, match="ERFINV"):
        compiled(ca.erfinv, [0.5])


def random_program(rng):
    program = Program()
    variables = [*map(program.keep, program.privates(3)), *program.privates(4)]
    routines = []

    def pick():
        return variables[rng.integers(len(variables))]

    def block(depth):
        for _ in range(rng.integers(2, 6)):
            choice = rng.random() if depth < 3 else 1
            if choice < 0.3:
                with program.when(pick() < pick()):
                    block(depth + 1)
            elif choice < 0.4:
                left = program.let(ca.floor(3 * ca.fabs(ca.sin(pick()))))
                with program.repeat(while_=left > 0):
                    block(depth + 1)
                    program.assign(left, left - 1)
            elif choice < 0.5:
                halves = ca.vertcat(*variables[:3]), ca.vertcat(*variables[3:6])
                with program.each(*halves[:: rng.choice([1, -1])]) as (x, y):
                    program.assign(x, ca.sin(x + y * variables[6]))
                    with program.when(x < y):
                        program.assign([y, variables[6]], [x, ca.cos(variables[6] + y)])
            elif choice < 0.6:
                with program.routine() as routine:
                    block(depth + 1)
                routines.append(routine)
                program.call(routine)
            elif choice < 0.7 and routines:
                program.call(routines[rng.integers(len(routines))])
            else:
                targets = [variables[i] for i in rng.choice(len(variables), 2, replace=False)]
                program.assign(targets, [ca.sin(pick() - pick() + rng.normal()), pick()])

    block(0)
    return program, [program.slot_of(x) for x in variables]


def interpret(program, statements, memory):
    def value(expression):
        used = ca.symvar(expression)
        function = ca.Function("f", [ca.vertcat(ca.SX(0, 1), *used)], [expression])
        return function([memory[program.slot_of(symbol)] for symbol in used]).full().ravel()

    for statement in statements:
        if isinstance(statement, Assign):
            memory[[program.slot_of(x) for x in ca.vertsplit(statement.targets)]] = value(statement.values)
            continue
        if isinstance(statement, Routine):
            interpret(program, statement.body, memory)
            continue
        if isinstance(statement, Each):
            for slots in map(list, zip(*statement.columns.values(), strict=True)):
                memory[list(statement.columns)] = memory[slots]
                interpret(program, statement.body, memory)
                memory[slots] = memory[list(statement.columns)]
            continue
        while value(statement.condition)[0]:
            interpret(program, statement.body, memory)
            if not statement.repeats:
                break


@pytest.mark.parametrize("seed", range(48))
def test_branches_loops_and_routines_do_in_each_lane_what_an_interpreter_does(seed, monkeypatch):
    if seed % 6 > 1:
        monkeypatch.setattr("bumpless.engine.compiler.statements.MOST_WRITTEN_OUT", 0)
        monkeypatch.setattr("bumpless.engine.compiler.statements.MOST_INLINE", 0 if seed % 6 > 3 else 20)
    rng = np.random.default_rng(seed)
    program, variables = random_program(rng)
    machine = Machine(Kernel(program, lanes=1 + 3 * (seed % 2)))
    machine.memory[variables] = rng.normal(size=machine.memory[variables].shape)
    expected = np.hstack([machine.memory.T, np.zeros((machine.kernel.lanes, program.temporary_count))])
    for memory in expected:
        interpret(program, program.statements * 3, memory)
    assert machine.advance(3) == 3
    np.testing.assert_allclose(machine.memory[variables[:3]], expected.T[variables[:3]], atol=1e-12)


class Counter(Variables):
    every = declare()


def test_a_halt_in_one_lane_stops_the_kernel_and_records_are_per_lane():
    program = Program()
    count, before, every = *program.privates(2), program[Counter().every]
    program.assign(count, count + 1)
    with program.when(ca.fmod(count, every) == 0):
        program.record({"count": count, "before": before})
    program.assign(before, program.delayed(count, 3))
    program.assign(program[HALT], count * every > 20)
    machine = Machine(Kernel(program, lanes=2))
    machine.lanes[0][Counter().every], machine.lanes[1][Counter().every] = 2, 3
    assert machine.advance(100) == 7
    assert machine.recorded(0).tolist() == [[2, 0], [4, 0], [6, 2]]
    assert machine.recorded(1).tolist() == [[3, 0], [6, 2]]


def test_a_misspelt_or_absent_variable_is_an_error_and_no_silent_zero():
    program = Program()
    own = program.symbols(Counter("one"))
    with pytest.raises(AttributeError):
        own.evry = 1
    with pytest.raises(AttributeError):
        Counter("one").set_to(evry=1)
    with pytest.raises(KeyError):
        program[named("no_such_signal")]
    with pytest.raises(ValueError, match="comand"):
        named("valve.comand")
    with pytest.raises(KeyError):
        Machine(Kernel(program)).lanes[0].update(Counter("another").set_to(every=1))
