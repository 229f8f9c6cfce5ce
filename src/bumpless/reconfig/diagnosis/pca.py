"""Monitoring by principal components: Hotelling's T², the squared prediction error Q, contributions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from bumpless.model import file_kinds
from bumpless.model.errors import InputError, at_place, choose, import_extra
from bumpless.model.files import PathLike
from bumpless.model.outputs import write_text
from bumpless.model.spec import Spec, Time, as_number
from bumpless.model.toml import read_toml
from bumpless.reconfig.diagnosis.samples import Data, Samples, samples_of

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
Positive = Annotated[float, Field(gt=0)]


class PCA(Spec):
    """A model of normal operation. Make one with `PCA.fit` or `PCA.load`.

    With z a sample scaled to the training data's mean and standard deviation, P the loadings and λ their
    variances: T² = Σ (Pᵀz)²/λ measures unusual movement within the model, and Q = ‖z − PPᵀz‖² movement
    that the model cannot explain.

    Attributes
    ----------
    loadings
        A row for each component, a column for each of `signals`.
    interval
        The time between the training samples, if known. In the loop it is the default of `every`.
    """

    format_version: int = FORMAT_VERSION
    signals: tuple[str, ...]
    means: tuple[float, ...]
    deviations: tuple[Positive, ...]
    loadings: tuple[tuple[float, ...], ...]
    variances: tuple[Positive, ...]
    t2_limit: Positive
    q_limit: Positive
    interval: Time | None = None

    @model_validator(mode="before")
    @classmethod
    def _version_first(cls, values: Any) -> Any:
        if isinstance(values, dict) and as_number(values.get("format_version", 1)) != FORMAT_VERSION:
            raise InputError(f"this Bumpless reads PCA models of version {FORMAT_VERSION}; upgrade Bumpless")
        return values

    @model_validator(mode="after")
    def _check(self) -> Self:
        widths = {len(row) for row in (self.signals, self.means, self.deviations, *self.loadings)}
        if len(widths) > 1 or not 0 < len(self.loadings) == len(self.variances) < len(self.signals):
            raise InputError("its lists do not fit each other in length; fit and save the model again")
        return self

    @classmethod
    def fit(
        cls,
        data: Data | Sequence[Data],
        *,
        signals: Sequence[str] | None = None,
        components: int | float = 0.9,
        confidence: float = 0.99,
        limits: str | Data | Sequence[Data] = "theory",
    ) -> PCA:
        """Train on fault-free data: runs, or data frames with a column for each signal.

        Parameters
        ----------
        signals
            By default every measurement and command that varies.
        components
            How many to keep; or, below 1, the share of the variance that they must explain.
        confidence
            The share of normal samples that each statistic should keep below its limit.
        limits
            "theory" takes the F distribution for T², and Box's weighted χ² for Q. They assume independent
            normal samples, and give too many alarms otherwise. Further fault-free data sets the limits at
            that data's own quantiles instead.
        """
        from scipy import stats

        decomposition = import_extra("sklearn.decomposition", "pca")
        if not 0 < confidence < 1:
            raise InputError(f"confidence is a share between 0 and 1, such as 0.99, not {confidence}")
        training = samples_of(data, signals, normal=True)
        if signals is None:
            training = training.varying()
        count, width = training.values.shape
        deviations = _deviations(training)
        means = training.values.mean(axis=0)
        fitted = decomposition.PCA(svd_solver="full").fit((training.values - means) / deviations)
        spectrum = fitted.explained_variance_
        kept = _how_many(components, spectrum)
        rest = spectrum[kept:]
        t2_factor = kept * (count**2 - 1) / (count * (count - kept))
        weight = (rest**2).sum() / rest.sum()
        model = cls(
            signals=training.signals,
            means=means.tolist(),
            deviations=deviations.tolist(),
            loadings=fitted.components_[:kept, :width].tolist(),
            variances=spectrum[:kept].tolist(),
            t2_limit=t2_factor * stats.f.ppf(confidence, kept, count - kept),
            q_limit=weight * stats.chi2.ppf(confidence, rest.sum() / weight),
            interval=training.interval,
        )
        if isinstance(limits, str):
            choose("choice of limits", limits, ["theory"])
            return model
        terms = model._terms(samples_of(limits, model.signals, normal=True).values)
        t2_limit, q_limit = (np.quantile(each.sum(axis=1), confidence) for each in terms)
        return model.replace(t2_limit=t2_limit, q_limit=q_limit)

    def monitor(self, data: Data | Sequence[Data]) -> pd.DataFrame:
        """A row for each sample: `t2`, `q`, `t2_alarm`, `q_alarm`, and `alarm` for either of them."""
        import pandas as pd

        samples = samples_of(data, self.signals)
        t2, q = (terms.sum(axis=1) for terms in self._terms(samples.values))
        alarms = {"t2_alarm": t2 > self.t2_limit, "q_alarm": q > self.q_limit}
        either = alarms["t2_alarm"] | alarms["q_alarm"]
        return pd.DataFrame({"t2": t2, "q": q, **alarms, "alarm": either}, index=samples.index)

    def contributions(self, data: Data | Sequence[Data], statistic: str = "q") -> pd.DataFrame:
        """Each signal's part in a statistic, sample by sample. None is negative.

        Those of "q" and "t2" add up to the statistic, but spread one signal's error over its neighbours.
        "reconstruction" is how far T²/limit + Q/limit would fall if that signal alone were corrected, and is
        largest for the signal that has a large error.
        """
        import pandas as pd

        samples = samples_of(data, self.signals)
        statistic = choose("statistic", statistic, ("t2", "q", "reconstruction"))
        if statistic == "reconstruction":
            terms = self._reconstructions(samples.values)
        else:
            terms = self._terms(samples.values)[statistic == "q"]
        return pd.DataFrame(terms, index=samples.index, columns=list(self.signals))

    def _scaled(self, rows: Any) -> Any:
        return (rows - np.array([self.means])) / np.array([self.deviations])

    def _terms(self, rows: Any) -> tuple[Any, Any]:
        """The contributions to T² and Q, of an array of samples or of one symbolic row."""
        loadings, scaled = np.array(self.loadings), self._scaled(rows)
        scores = scaled @ loadings.T
        return (scores @ (loadings / np.sqrt([self.variances]).T)) ** 2, (scaled - scores @ loadings) ** 2

    def _reconstructions(self, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        loadings = np.array(self.loadings)
        form = (np.eye(len(self.signals)) - loadings.T @ loadings) / self.q_limit
        form += (loadings.T / self.variances) @ loadings / self.t2_limit
        return np.asarray((self._scaled(rows) @ form) ** 2 / form.diagonal())

    def save(self, path: PathLike) -> None:
        """Write a TOML file, which a scenario can name as a diagnoser's `model`."""
        import tomli_w

        content = {"format_version": FORMAT_VERSION} | self.to_dict()
        write_text(path, file_kinds.PCA_MODEL, tomli_w.dumps(content))

    @classmethod
    def load(cls, path: PathLike) -> PCA:
        """The model that `save` wrote."""
        content = read_toml(path)
        with at_place(path):
            if not any(key.lower() == "loadings" for key in content):
                raise InputError("it is not a PCA model; make one with PCA.fit(…).save(path)")
            return cls(**content)

    def __str__(self) -> str:
        explained = sum(self.variances) / len(self.signals)
        return (
            f"PCA of {len(self.signals)} signals with {len(self.variances)} components, which explain "
            f"{explained:.0%}; limits T² {self.t2_limit:.4g}, Q {self.q_limit:.4g}"
        )


def _deviations(training: Samples) -> NDArray[np.float64]:
    count, width = training.values.shape
    if width < 2:
        raise InputError("PCA needs at least two signals that vary; train on a run with noise")
    if count <= width:
        raise InputError(f"{count} samples are too few for {width} signals; train on longer or more runs")
    if constant := [name for name in training.signals if name not in training.varying().signals]:
        raise InputError(f"{constant[0]} never varies in the training data; leave it out of signals")
    return np.asarray(training.values.std(axis=0, ddof=1))


def _how_many(components: float, spectrum: NDArray[np.float64]) -> int:
    most = int((spectrum > 1e-12 * spectrum[0]).sum()) - 1  # Q needs something left over
    if most < 1:
        raise InputError("the signals all move as one; add a signal, or train on a run with noise")
    if 0 < components < 1:
        return min(int(np.searchsorted(spectrum.cumsum() / spectrum.sum(), components)) + 1, most)
    if components not in range(1, most + 1):
        raise InputError(
            f"components must be a whole number from 1 to {most}, or a share below 1, not {components}"
        )
    return int(components)
