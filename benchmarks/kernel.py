"""Where a step's time goes, and how far it is from what the processor's arithmetic allows."""

import time
from collections import Counter
from dataclasses import replace

import bumpless as bl
from bumpless.engine.compiler.graph import Graph
from bumpless.engine.compiler.kernel import Kernel, Machine, processor
from bumpless.engine.compiler.lowering import lower, needed
from bumpless.engine.compiler.program import Program
from bumpless.simulation.closed_loop import compiled
from bumpless.simulation.execution import Execution
from bumpless.simulation.preparation import prepare

LANES, STEPS, CHAINS = processor().lanes, 7200, 12
FREE = {"constant", "integer", "mask", "load", "neg", "bits", "from_bits"}


def arithmetic(operation):
    """A job of independent operations, and their number in a step."""
    program = Program()
    values = [program.keep(program.private(1.5)) for _ in range(CHAINS)]
    for _ in range(20):
        program.assign(values, [operation(value) for value in values])
    machine = Machine(Kernel(program, LANES))
    return lambda: lambda: machine.advance(STEPS) * 20 * CHAINS


def closed_loop(noise=True, scored=()):
    prepared = prepare(bl.Scenario(plant="te", structure="NC5", duration=100, noise=noise))
    loop, kernel = compiled(replace(prepared.layout, recorded=frozenset(), scored=frozenset(scored)), LANES)
    machine = Machine(kernel)

    def fresh():
        for lane in range(LANES):
            Execution(prepared, loop, machine, lane).carry_out_events()
        return lambda: machine.advance(STEPS)

    return fresh, loop.program


def main():
    noisy, program = closed_loop()
    jobs = {
        "a multiply-add": arithmetic(lambda x: 0.5 * x + 0.7),
        "a division": arithmetic(lambda x: 1 + 1 / x),
        "a step without noise": closed_loop(noise=False)[0],
        "a step with noise": noisy,
        "and with every metric": closed_loop(scored=bl.load_plant("te").signals)[0],
    }
    least = dict.fromkeys(jobs, float("inf"))
    for _ in range(100):  # in turns, so that a slow spell of the machine meets them all
        for name, make_job in jobs.items():
            job, start = make_job(), time.thread_time()
            count = job()
            least[name] = min(least[name], (time.thread_time() - start) / count * 1e9)
    for name, nanoseconds in least.items():
        print(f"{name:24}{nanoseconds:8.2f} ns for {LANES} lanes")

    graph = Graph(fused_multiply_add=processor().fused_multiply_add)
    always = needed(graph, [node for action in lower(program, graph)[0] for node in action.nodes])
    counts = Counter(graph.operations[node].name for node in always)
    operations = sum(count for name, count in counts.items() if name not in FREE)
    limit = operations * least["a multiply-add"]
    print(f"{operations} operations a step, with {counts['reciprocal']} divisions and {counts['sqrt']} roots")
    print(f"at the rate of multiply-adds: {limit:.0f} ns, {limit / least['a step with noise']:.0%} of a step")


if __name__ == "__main__":
    main()
