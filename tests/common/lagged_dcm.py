from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

from mne_dcm import extending as dcm
from mne_dcm.inference import GaussianLikelihood, variational_laplace


@dataclass(frozen=True, kw_only=True)
class Samples(dcm.Features):
    data: np.ndarray  # (n_epochs, n_times, n_sources)


@dcm.saveable
class LaggedDCM(dcm.BaseDCM):
    """Each sample is a weighted sum of the samples one step before it."""

    feature_params = ("picks",)
    main_kinds = ("coupling",)
    poor_fit = 0.1

    def __init__(self, connections=None, *, picks=None, verbose=None):
        self.connections = connections
        self.picks = picks
        self.verbose = verbose

    def compute_features(self, X, y, *, labels, src):
        signals = dcm.read_signals(X, y, picks=self.picks, labels=labels, src=src)
        if signals.spans is not None:
            raise TypeError("LaggedDCM takes epochs. Cut the Raw into epochs.")
        return Samples(
            source_names=signals.names,
            conditions=signals.conditions,
            data=signals.data.transpose(0, 2, 1) / signals.data.std(),
        )

    def invert(self, features):
        names = self.source_names_
        self.pairs_ = [(i, i) for i in range(len(names))]
        self.pairs_ += dcm.parse_connections(self.connections, names)
        table = dcm.ParameterTable(
            dcm.Parameter(
                "memory" if i == j else "coupling", names[i], names[j], link="identity"
            )
            for i, j in self.pairs_
        )
        before, self.observed_ = features.data[:, :-1], features.data[:, 1:]
        result = variational_laplace(
            lambda theta: before @ self._weights(theta),
            table.prior(),
            GaussianLikelihood(self.observed_),
        )
        self.fitted_ = before @ self._weights(result.posterior.mean)
        explained = dcm.explained_variance(self.observed_, self.fitted_)
        by_source = {name: self.observed_[..., i] for i, name in enumerate(names)}
        signature = dcm.Signature.of({"features": "samples"}, by_source)
        self.store_result(table, result, explained, signature)

    def _weights(self, theta):
        weights = np.zeros((len(self.source_names_),) * 2)
        weights[tuple(np.transpose(self.pairs_))] = theta
        return weights

    def coupling_matrices(self, effects):
        weights = self._weights(self.posterior_.mean)
        return {"coupling": weights - np.diag(np.diag(weights))}

    def plot_fit(self, *, show=True):
        figure, axes = plt.subplots()
        axes.plot(self.fitted_.ravel(), self.observed_.ravel(), ".")
        axes.set(xlabel="Fitted", ylabel="Observed")
        if show:
            plt.show()
        return figure
