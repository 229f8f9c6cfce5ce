"""Detectors that judge a whole sample: a PCA model, which is compiled, and a user's function, which is not."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.engine.kernel import Lane
from bumpless.reconfig.diagnosis.detector import Channel, Detector, Finding, Wires
from bumpless.reconfig.diagnosis.pca import PCA


@dataclass(frozen=True)
class Sampler(Detector):
    """Hands every sample to Python."""

    def test(self, wires: Wires) -> ca.SX:
        self.keep_sample(wires)
        wires.let("count", ca.SX(0))
        return ca.SX(1)

    def keep_sample(self, wires: Wires) -> ca.SX:
        return ca.vertcat(*(wires.let(f"signal {at}", x) for at, x in enumerate(wires.values())))

    def sample(self, lane: Lane) -> NDArray[np.float64]:
        [channel] = self.channels
        return np.array([lane[self.name(f"signal {at}", channel)] for at in range(len(channel.formulas))])

    def finding(self, lane: Lane, channel: Channel) -> Finding | None:
        return None


@dataclass(frozen=True)
class PCADetector(Sampler):
    """T² or Q is past its limit. The signal that contributes most is blamed, if it is one of `blames`."""

    model: PCA
    blames: tuple[str, ...]
    lost: bool

    def test(self, wires: Wires) -> ca.SX:
        t2, q = (ca.sum2(terms) for terms in self.model._terms(self.keep_sample(wires).T))
        return ca.logic_not(ca.logic_and(t2 <= self.model.t2_limit, q <= self.model.q_limit))

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        model = self.model
        t2, q = model._terms(self.sample(lane)[None, :])
        name, terms, limit = (
            ("Q", q, model.q_limit) if q.sum() > model.q_limit else ("T²", t2, model.t2_limit)
        )
        signal = channel.formulas[int(np.argmax(terms))]
        text = f"{name} is {terms.sum():.4g}, above {limit:.4g}, most of all from {signal}"
        return Finding(signal, text, lost=self.lost, anomaly=signal not in self.blames)
