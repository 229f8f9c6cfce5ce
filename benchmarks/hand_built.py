"""NC5 on Tennessee Eastman as an expert would build it without Bumpless: as generated C, and in JAX.

Both get the plant's own CasADi equations, with PI loops, analysers and trip limits. Neither has noise,
records or metrics.
"""

import ctypes
import math
import operator
import os
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np

import bumpless as bl
from bumpless.model.plant import symbols
from bumpless.model.solving.roots import newton_step
from bumpless.simulation.preparation import prepare

PERIOD_H = 1 / 3600
_DRIVER = """
void run(double* state, int steps) {{
  double now[{size}], next[{size}];
  const double* in[1] = {{now}};
  double* out[1] = {{next}};
  for (int i = 0; i < {size}; i++) now[i] = state[i];
  for (int step = 0; step < steps && !now[0]; step++) {{
    casadi_f0(in, out, 0, 0, 0);
    for (int i = 0; i < {size}; i++) now[i] = next[i];
  }}
  for (int i = 0; i < {size}; i++) state[i] = now[i];
}}
"""


def closed_loop(idv1=1.0):
    """One control period as a function of one vector, and that vector at t = 0.

    The vector starts with whether the plant has tripped, the instant, and the plant's states.
    """
    plant = bl.load_plant("te")
    loops = [x for x in prepare(bl.Scenario(plant=plant, structure="NC5", duration=1)).blocks if x.file_kind]
    point = plant.operating_point()
    tripped, instant = ca.SX.sym("tripped"), ca.SX.sym("instant")
    states, roots, valves = symbols(plant.states), symbols(plant.roots), symbols(plant.inputs)
    memory = []  # (symbol, its next value, its first)

    def reading(tag):
        output = plant.signals[tag]
        if output.derived:
            used = ca.symvar(output.value)
            return ca.substitute(
                output.value, ca.vertcat(*used), ca.vertcat(*(reading(x.name()) for x in used))
            )
        if not output.analyser_period:
            return output.value
        shown, taken, left = (ca.SX.sym(name) for name in ("shown", "taken", "left"))
        is_due, report = left <= 0, ca.if_else(left <= 0, taken, shown)
        memory.append((shown, report, point[tag]))
        memory.append((taken, ca.if_else(is_due, output.value, taken), point[tag]))
        memory.append((left, ca.if_else(is_due, round(output.analyser_period / PERIOD_H), left) - 1, 0))
        return report

    commands = {valve.tag: ca.SX(point[valve.tag]) for valve in plant.inputs}
    for loop in loops:
        integral, error = ca.SX.sym("integral"), point[loop.cv] - reading(loop.cv)
        push = loop.kc * PERIOD_H / float(loop.ti.removesuffix(" h")) * error
        wanted = integral + push + loop.kc * error
        commands[loop.mv] = allowed = ca.fmin(ca.fmax(wanted, 0), 100)
        memory.append(
            (integral, ca.if_else(push * (wanted - allowed) > 0, integral, integral + push), point[loop.mv])
        )

    passed = ca.SX(0)
    for limit in plant.limits:
        passed = ca.logic_or(passed, limit.value > limit.high)
        passed = ca.logic_or(passed, limit.value < limit.low) if math.isfinite(limit.low) else passed
    rates = ca.substitute(plant.derivatives, valves, ca.vertcat(*commands.values()))
    held, updated, first = zip(*memory, strict=True)
    after = ca.vertcat(passed, instant + 1, states + PERIOD_H * rates, roots, *updated)
    after = ca.substitute(after, roots, ca.vertcat(*map(newton_step, plant.roots)))
    fixed = {x.symbol: point[x.tag] for x in (*plant.disturbances, *plant.parameters)}
    fixed |= {plant.signals["idv1"].symbol: idv1} | {x.symbol: 0 for x in plant.random_signals}
    after = ca.cse(ca.substitute(after, ca.vertcat(*fixed), ca.SX(ca.DM(list(fixed.values())))))
    start = [
        0,
        0,
        *(point[x.tag] for x in plant.states),
        *(point.get(x.symbol.name(), x.guess) for x in plant.roots),
        *first,
    ]
    step = ca.Function("step", [ca.vertcat(tripped, instant, states, roots, *held)], [after])
    return step, np.array(start, dtype=float)


def in_c(step, start):
    """A function from a number of steps to the vector after them."""
    generator = ca.CodeGenerator("step.c")
    generator.add(step)
    flags = ["-O3", "-march=native", "-ffast-math"]
    flags += ["-mno-avx512f"] * (os.environ.get("BUMPLESS_CPU", "").lower() == "avx2")
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(folder, "step.c"), Path(folder, "step.so")
        source.write_text(generator.dump() + _DRIVER.format(size=len(start)))
        private = ["-fno-semantic-interposition", "-fPIC"]  # so that CasADi's helpers are inlined
        subprocess.run(["gcc", *flags, *private, "-c", source, "-o", built.with_suffix(".o")], check=True)
        # Linked apart: with -ffast-math the library would flush tiny numbers to zero in this whole process.
        subprocess.run(["gcc", "-shared", built.with_suffix(".o"), "-o", built, "-lm"], check=True)
        library = ctypes.CDLL(str(built))

    def run(steps):
        state = start.copy()
        library.run(ctypes.c_void_p(state.ctypes.data), steps)
        return state

    return run


def in_jax(step, start, runs):
    """Likewise, for many runs at once. It returns the first one's vector."""
    if os.environ.get("BUMPLESS_CPU", "").lower() == "avx2":
        os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    operations = {
        **{getattr(ca, f"OP_{x.upper()}"): getattr(operator, x) for x in ("add", "sub", "mul", "neg")},
        **{getattr(ca, f"OP_{x.upper()}"): getattr(jnp, x) for x in ("exp", "log", "sqrt", "fabs")},
        ca.OP_DIV: operator.truediv,
        ca.OP_INV: lambda x: 1 / x,
        ca.OP_SQ: jnp.square,
        ca.OP_TWICE: lambda x: 2 * x,
        ca.OP_FMIN: jnp.minimum,
        ca.OP_FMAX: jnp.maximum,
        ca.OP_LT: jnp.less,
        ca.OP_LE: jnp.less_equal,
        ca.OP_NOT: jnp.logical_not,
        ca.OP_OR: jnp.logical_or,
        ca.OP_IF_ELSE_ZERO: lambda mask, x: jnp.where(mask, x, 0.0),
    }

    def advance(_, vector):
        work, results = {}, list(vector)
        for at in range(step.n_instructions()):
            code, sources, places = (
                step.instruction_id(at),
                step.instruction_input(at),
                step.instruction_output(at),
            )
            if code == ca.OP_OUTPUT:
                results[places[1]] = jnp.broadcast_to(work[sources[0]], runs).astype(float)
            elif code == ca.OP_INPUT:
                work[places[0]] = vector[sources[1]]
            elif code == ca.OP_CONST:
                work[places[0]] = step.instruction_constant(at)
            else:
                work[places[0]] = operations[code](*(work[source] for source in sources))
        return results

    compiled = jax.jit(lambda vector, steps: jax.lax.fori_loop(0, steps, advance, vector))
    vector = [jnp.full(runs, value) for value in start]
    return lambda steps: np.array([float(row[0]) for row in compiled(vector, steps)])
