"""Detectors that judge a whole sample: a PCA model, compiled, and a user's function, in Python."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.reconfig.diagnosis.detector import Channel, Detector, Finding, Wires
from bumpless.reconfig.diagnosis.pca import PCA


class _Sampled(Variables):
    """By a detector's key and the place of a signal."""

    value = declare(keep=True)


@dataclass(frozen=True)
class Sampler(Detector):
    """Hands every sample to Python."""

    def test(self, wires: Wires) -> ca.SX:
        self.keep_sample(wires)
        wires.own.count = 0
        return ca.SX(1)

    def keep_sample(self, wires: Wires) -> ca.SX:
        kept = ca.vertcat(*(wires.program[variable] for variable in self._sampled()))
        wires.program.assign(kept, wires.values())
        return kept

    def sample(self, lane: Lane) -> NDArray[np.float64]:
        return np.array([lane[variable] for variable in self._sampled()])

    def _sampled(self) -> list[Variable]:
        return [_Sampled((self.key, at)).value for at in range(len(self.channels[0].formulas))]

    def finding(self, lane: Lane, channel: Channel) -> Finding | None:
        return None


@dataclass(frozen=True)
class PCADetector(Sampler):
    """T² or Q is past its limit. The signal that explains it best is blamed, if it is in `blames`."""

    model: PCA
    blames: tuple[str, ...]
    lost: bool

    def test(self, wires: Wires) -> ca.SX:
        t2, q = (ca.sum2(terms) for terms in self.model._terms(self.keep_sample(wires).T))
        return ca.logic_not(ca.logic_and(t2 <= self.model.t2_limit, q <= self.model.q_limit))

    def finding(self, lane: Lane, channel: Channel) -> Finding:
        model, sample = self.model, self.sample(lane)[None, :]
        t2, q = (terms.sum() for terms in model._terms(sample))
        signal = channel.formulas[int(np.argmax(model._reconstructions(sample)))]
        text = f"T²/limit = {t2 / model.t2_limit:.3g}, Q/limit = {q / model.q_limit:.3g}, led by {signal}"
        return Finding(signal, text, lost=self.lost, anomaly=signal not in self.blames)
