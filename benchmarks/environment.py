"""Gymnasium steps a second beside tep-studio's, at its default control interval of 0.01 h.

Resets count too. Set BUMPLESS_CPU=avx2 to leave AVX-512 out.
"""

import time

import gymnasium
import numpy as np
import peer

import bumpless.gym
from bumpless.engine.compiler.kernel import processor

STEPS = 50  # half an hour, which the peer's plant survives in open loop
ROUNDS = 200


def episode(env, action):
    """The CPU seconds of the reset, and of each step."""
    clock, tripped = [time.thread_time()], []
    env.reset(seed=1)
    clock.append(time.thread_time())
    for _ in range(STEPS):
        tripped.append(env.step(action)[2])
        clock.append(time.thread_time())
    if np.any(tripped):
        raise RuntimeError("the plant tripped")
    return np.diff(clock)


def with_random_actions(env, steps=200):
    """Steps a second, and trips, when Python has episodes to end and to start."""
    env.action_space.seed(1)
    actions, trips = [env.action_space.sample() for _ in range(steps)], []

    def play():
        env.reset(seed=1)
        trips.append(sum(env.step(action)[2].sum() for action in actions))

    return env.num_envs * steps / peer.least_cpu_seconds(play), trips[0]


def main():
    base_case = [valve.nominal for valve in bumpless.load_plant("te").inputs]
    jobs = {}
    for method in ("RK4", "Euler"):
        plant = peer.tep_studio.TennesseeEastmanProcess(solver_method=method)
        jobs[f"tep-studio, {method}"] = peer.tep_studio.GymTEPEnv(simulator=plant), np.array(base_case)
    one = gymnasium.make("bumpless/TennesseeEastman-v0")
    jobs["Bumpless, one environment"] = one, np.zeros(one.action_space.shape)
    many = gymnasium.make_vec("bumpless/TennesseeEastman-v0", num_envs=64)
    jobs[f"Bumpless, 64 in {processor().lanes} lanes"] = many, np.zeros(many.action_space.shape)
    # In turns, so that a slow spell of the machine meets them all. Each call counts with its least time.
    rounds = np.array([[episode(*job) for job in jobs.values()] for _ in range(ROUNDS)])
    steps = [STEPS * getattr(env, "num_envs", 1) for env, _ in jobs.values()]
    rates = steps / rounds.min(axis=0).sum(axis=1)
    each = steps / rounds.sum(axis=2)
    medians = np.median(each / each[:, [1]], axis=0)
    print(f"{'':30}steps a second   times tep-studio's default   and its fastest   median of the rounds")
    for name, rate, median in zip(jobs, rates, medians, strict=True):
        print(f"{name:30}{rate:14.0f}{rate / rates[0]:29.1f}{rate / rates[1]:18.1f}{median:23.1f}")
    rate, trips = with_random_actions(many)
    name = f"with random actions, {trips} trips"
    print(f"{name:30}{rate:14.0f}{rate / rates[0]:29.1f}{rate / rates[1]:18.1f}")


if __name__ == "__main__":
    main()
