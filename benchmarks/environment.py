"""Gymnasium steps a second beside tep-studio's, at its default control interval of 0.01 h."""

import gymnasium
import numpy as np
import peer

import bumpless.gym

STEPS = 50  # half an hour, which the peer's plant survives in open loop


def steps_per_second(env, action, episodes):
    def play():
        for seed in range(episodes):
            env.reset(seed=seed + 1)
            for _ in range(STEPS):
                if np.any(env.step(action)[2]):
                    raise RuntimeError("the plant tripped")

    return getattr(env, "num_envs", 1) * episodes * STEPS / peer.least_cpu_seconds(play)


def main():
    base_case = [valve.nominal for valve in bumpless.load_plant("te").inputs]
    jobs = {}
    for method in ("RK4", "Euler"):
        plant = peer.tep_studio.TennesseeEastmanProcess(solver_method=method)
        jobs[f"tep-studio, {method}"] = peer.tep_studio.GymTEPEnv(simulator=plant), np.array(base_case), 1
    one = gymnasium.make("bumpless/TennesseeEastman-v0")
    jobs["Bumpless, one environment"] = one, np.zeros(one.action_space.shape), 10
    many = gymnasium.make_vec("bumpless/TennesseeEastman-v0", num_envs=64)
    jobs["Bumpless, 64 in SIMD lanes"] = many, np.zeros(many.action_space.shape), 1
    # In turns, so that a slow spell of the machine meets them all.
    rounds = [{name: steps_per_second(*job) for name, job in jobs.items()} for _ in range(6)]
    rows = {name: max(each[name] for each in rounds) for name in jobs}
    fastest = rows["tep-studio, Euler"]
    print(f"{'':30}steps a second   times tep-studio's default   and its fastest")
    for name, rate in rows.items():
        print(f"{name:30}{rate:14.0f}{rate / rows['tep-studio, RK4']:20.1f}{rate / fastest:22.1f}")


if __name__ == "__main__":
    main()
