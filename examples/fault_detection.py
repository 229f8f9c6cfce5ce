"""Three ways to notice that the purge valve has lost half its effect, and to switch structure in time.

The built-in diagnoser compares the valve's command with its flow. PCA knows only normal operation. The
third is a few lines of your own.
"""

import bumpless as bl

scenario = bl.load_scenario("S2").replace(duration="30 h")
normal = bl.Scenario(plant="te", structure="NC5", duration="100 h", record_every="3 min", seed=2)
model = bl.PCA.fit(bl.simulate(normal), confidence=0.999)


def purge_falls_short(samples):
    """Gets ten samples of the purge rate and its valve's command. Normally 40 % gives 0.337 kscmh."""
    flow, command = samples.mean(axis=0)
    return "xmv6" if flow / command < 0.7 * 0.337 / 40 else None


diagnosers = {
    "valve": bl.Diagnoser(kind="valve"),
    "PCA": bl.Diagnoser(kind="pca", model=model),
    "own": bl.Diagnoser(
        kind="custom", detector=purge_falls_short, signals=["xmeas10", "xmv6"], window=10, targets="xmv6"
    ),
}
for name, diagnoser in diagnosers.items():
    run = bl.simulate(scenario.replace(diagnosers=[diagnoser]))
    print(f"{name}: the first alarm comes {60 * run.detection['detection_delay']:.0f} min after the fault")
    for event in run.events[:4]:
        print(f"  {event.time:6.2f} h  {event.text}")
