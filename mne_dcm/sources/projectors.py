"""Transformers from sensor data to one signal per source."""

from abc import ABC, abstractmethod
from typing import Any, Self

import mne
import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._checks import check_option
from .._logging import Verbose, running, warn
from ..inputs.epoch_lists import rejoin_epochs
from ..inputs.info import movement_warnings, sensor_places
from ..inputs.signals import load_epochs
from .containers import recording_like
from .covariance import band_covariance, check_recording, covariance, read_sensors
from .dipoles import Dipoles, check_dipoles
from .head_models import compensation_grade
from .lead_field import LeadField, make_lead_field
from .placing import Misfit, beamformer_loss, place_sources, unexplained_variance
from .spatial_filters import (
    Filters,
    lcmv_filters,
    least_squares_filters,
    oriented,
    orthogonalizer,
)
from .whitening import channel_types, projector_vectors

_LARGE_CORRELATION = 0.95
_WEIGHT_NORMS = ("unit-noise-gain-invariant", "unit-noise-gain", "nai", None)


class _Projector(TransformerMixin, BaseEstimator, ABC):
    """One fixed spatial filter per source."""

    _places = np.full((1, 3), np.nan)  # Of the sensors; an older pickle has none.
    _remedy = "Use fewer sources, or move them further apart."

    def __init__(
        self,
        dipoles: Dipoles,
        *,
        picks: Any = None,
        noise_cov: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        fmin: float | None = None,
        fmax: float | None = None,
        leakage_correction: bool = False,
        verbose: Verbose = None,
    ) -> None:
        self.dipoles, self.picks, self.noise_cov = dipoles, picks, noise_cov
        self.tmin, self.tmax, self.fmin, self.fmax = tmin, tmax, fmin, fmax
        self.leakage_correction, self.verbose = leakage_correction, verbose

    @abstractmethod
    def _filters(
        self, lead_field: LeadField, data_cov: np.ndarray, info: mne.Info
    ) -> Filters:
        """Give the filters on the whitened components, and the orientations."""

    @abstractmethod
    def _misfit(self, moments: np.ndarray) -> Misfit:
        """Give the cost by which sources are placed, for a whitened covariance."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fix the orientation, sign and filter of each source from all the data.

        Parameters
        ----------
        X : mne.Epochs | mne.io.Raw | mne.Evoked
            The sensor data. Bad spans of Raw are left out.
        y : object
            Not used: all conditions share the filters.

        Returns
        -------
        self
            The fitted projector.
        """
        check_dipoles(self.dipoles)
        check_option("leakage_correction", self.leakage_correction, (False, True))
        with running(self.verbose):
            X = rejoin_epochs(X)
            signals = read_sensors(X, self.picks).crop(self.tmin, self.tmax)
            info, data_cov = X.info, covariance(signals)
            lead_field = make_lead_field(
                self.dipoles,
                info,
                signals.names,
                noise_cov=self.noise_cov,
                data_cov=data_cov,
            )
            if (self.fmin, self.fmax) != (None, None):
                data_cov = band_covariance(signals, self.fmin, self.fmax)
            filters, orientations = self._filters(lead_field, data_cov, info)
            # A grid may have lost points outside the head.
            is_kept = np.isin(self.dipoles.names, lead_field.source_names)
            positions = self.dipoles.positions[is_kept]
            if lead_field.geometry:
                moments = lead_field.whitener @ data_cov @ lead_field.whitener.T
                lead_field, positions = place_sources(
                    lead_field, positions, orientations, self._misfit(moments)
                )
                filters, orientations = self._filters(lead_field, data_cov, info)
            if self.leakage_correction and len(filters) > 1:
                weights = filters @ lead_field.whitener
                filters = orthogonalizer(weights @ data_cov @ weights.T) @ filters
            self._store(lead_field, filters, orientations)
            self.positions_, self._grades = positions, _grades(info, signals.names)
            self._places = sensor_places(info, signals.names)
            self.warnings_ += signals.warnings
            warn(*self.warnings_)
        return self

    def _store(
        self, lead_field: LeadField, filters: np.ndarray, orientations: np.ndarray
    ) -> None:
        self.source_names_ = names = lead_field.source_names
        self.ch_names_, self.orientations_ = lead_field.ch_names, orientations
        self.filters_ = filters @ lead_field.whitener
        columns = oriented(lead_field.gain, orientations)
        self.patterns_ = (lead_field.colorer @ columns).T
        response = (filters @ columns).T
        self.cross_talk_ = response / np.diag(response)
        unit = filters / np.linalg.norm(filters, axis=1, keepdims=True)
        self.noise_correlation_ = unit @ unit.T
        self.warnings_ = list(lead_field.warnings)
        shared = np.abs(self.noise_correlation_) - np.eye(len(names))
        if not self.warnings_ and shared.max() > _LARGE_CORRELATION:
            first, second = sorted(np.unravel_index(shared.argmax(), shared.shape))
            self.warnings_.append(
                f"The filters cannot tell apart {names[first]!r} from "
                f"{names[second]!r}: noise alone correlates them by "
                f"{shared.max():.2f}. {self._remedy}"
            )

    def transform(self, X: Any) -> Any:
        """Apply the filters.

        Parameters
        ----------
        X : mne.Epochs | mne.io.Raw | mne.Evoked
            Data with the fitted channels, in any order and any EEG reference.

        Returns
        -------
        mne.Epochs | mne.io.Raw | mne.Evoked
            The same kind of object, with its events, metadata, annotations and times,
            and one channel per source. The channels are virtual depth electrodes of
            type ``"seeg"``, which MNE's functions take as data.
        """
        check_is_fitted(self, "filters_")
        X = rejoin_epochs(X)
        check_recording(X)
        self._check_sensors(X.info)
        with running(self.verbose):
            places = self._places, sensor_places(X.info, self.ch_names_)
            remedy = "Fit the projector to each recording."
            warn(*movement_warnings(*places, "the fit and these data", remedy))
            if isinstance(X, mne.BaseEpochs):
                X = load_epochs(X)
            rows = [X.ch_names.index(name) for name in self.ch_names_]
            if isinstance(X, mne.BaseEpochs):
                sensors = X.get_data(copy=False, verbose=False)
                data = np.array([self.filters_ @ epoch[rows] for epoch in sensors])
            else:
                data = self.filters_ @ X.get_data(rows)
            # Raw may hold NaN in its bad spans, which stay annotated.
            if not isinstance(X, mne.io.BaseRaw) and not np.isfinite(data).all():
                raise ValueError(
                    "The data hold NaN or infinite values. Drop the epochs concerned, "
                    "or mark the channel bad and fit again."
                )
            return recording_like(X, data, self.source_names_, self.ch_names_)

    def _check_sensors(self, info: mne.Info) -> None:
        good = set(info["ch_names"]) - set(info["bads"])
        for name in self.ch_names_:
            if name not in good:
                raise ValueError(
                    f"The fitted channel {name!r} is missing or bad in these data. "
                    "Fit again without it."
                )
        if _grades(info, self.ch_names_) != self._grades:
            raise ValueError(
                "The CTF compensation grade differs from that of the fit. Match it "
                "with apply_gradient_compensation, or fit again."
            )
        for proj in info["projs"]:
            vectors = projector_vectors([proj], self.ch_names_)
            passed = np.abs(self.filters_ @ vectors)
            if (passed > 1e-3 * np.abs(self.filters_) @ np.abs(vectors)).any():
                raise ValueError(
                    f"These data have a projector, {proj['desc']!r}, that the fit did "
                    "not allow for. Fit again on data that have it."
                )


def _grades(info: mne.Info, ch_names: list[str]) -> list[int]:
    grades = {ch["ch_name"]: compensation_grade(ch) for ch in info["chs"]}
    return [grades[name] for name in ch_names]


class LeadFieldProjector(_Projector):
    """Source signals, in A·m, from the generalised inverse of the sources' lead field.

    Each source is oriented along its largest variance; the lead field of the oriented
    sources is then inverted, as in equation 30 of :footcite:t:`PennyEtAl2009`. The
    sources do not leak into one another, however correlated they are, but activity
    elsewhere in the brain leaks into them. Sources with a ``position_sd`` or a
    ``radius`` first take the positions and patterns that explain the most variance.

    Parameters
    ----------
    dipoles : Dipoles
        The sources and the head model.
    picks : str | array-like | slice | None
        The channels to use; None is all good MEG and EEG channels.
    noise_cov : mne.Covariance | None
        The noise by which to whiten. None scales each channel type by its RMS.
    tmin, tmax : float | None
        The window, in s, from which the filters are fitted. All times are projected.
    fmin, fmax : float | None
        The band, in Hz, from which they are fitted. The output is not filtered.
    leakage_correction : bool
        Whether to make the fitted data uncorrelated at zero lag, by one symmetric
        orthogonalisation for all epochs. This removes true zero-lag coupling too.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    source_names_, ch_names_ : list of str
        The sources and the channels.
    filters_ : ndarray, shape (n_sources, n_channels)
        The weights that give the source signals.
    patterns_ : ndarray, shape (n_sources, n_channels)
        The field of each source per A·m, in the data's reference.
    orientations_ : ndarray, shape (n_sources, 3)
        Unit vectors in the head frame, with their largest component positive.
    positions_ : ndarray, shape (n_sources, 3)
        The positions in MNI mm: estimated where ``dipoles`` have a ``position_sd``, and
        otherwise as given. They come with no uncertainty; a DCM gives that.
    cross_talk_ : ndarray, shape (n_sources, n_sources)
        ``[i, j]`` is what source ``i`` adds to output ``j``, relative to what source
        ``j`` adds at the same moment.
    noise_correlation_ : ndarray, shape (n_sources, n_sources)
        The correlation of the outputs that sensor noise alone would cause.
    warnings_ : list of str
        The warnings of the fit.

    See Also
    --------
    mne_dcm.BeamformerProjector : Filters that suppress the rest of the brain.
    mne_dcm.Dipoles : Where the sources are.

    References
    ----------
    .. footbibliography::

    Examples
    --------
    >>> import mne
    >>> import mne_dcm
    >>> from mne_dcm.simulation import project_to_sensors, simulate_network
    >>> dipoles = mne_dcm.Dipoles({"V1": (8, -80, 10), "M1": (-40, -20, 50)})
    >>> names = mne.channels.make_standard_montage("biosemi32").ch_names
    >>> info = mne.create_info(names, 250.0, "eeg").set_montage("colin27_1020")
    >>> signals = simulate_network(dipoles.names, n_epochs=5)
    >>> epochs = project_to_sensors(signals, dipoles, info)
    >>> mne_dcm.LeadFieldProjector(dipoles).fit_transform(epochs).ch_names
    ['V1', 'M1']
    """

    def _filters(
        self, lead_field: LeadField, data_cov: np.ndarray, info: mne.Info
    ) -> Filters:
        return least_squares_filters(lead_field, data_cov)

    def _misfit(self, moments: np.ndarray) -> Misfit:
        return unexplained_variance(moments, len(self.dipoles))


class BeamformerProjector(_Projector):
    """Virtual electrodes from MNE's LCMV beamformer, oriented for largest power.

    The beamformer suppresses activity elsewhere in the brain. It also cancels sources
    that are strongly correlated with one another: look at ``cross_talk_``. The rank
    is found from the data, and any EEG reference and mixture of sensors will do.
    A source with a ``position_sd`` or a ``radius`` first takes the position and the
    pattern that give the most power.

    Parameters
    ----------
    dipoles : Dipoles
        The sources and the head model.
    reg : float
        The diagonal loading, as a share of the mean whitened variance.
    weight_norm : str | None
        As in :func:`mne.beamformer.make_lcmv`. None has unit gain, and gives A·m.
    picks, noise_cov, tmin, tmax, fmin, fmax, leakage_correction, verbose : object
        As in :class:`LeadFieldProjector`.

    Attributes
    ----------
    source_names_, ch_names_, warnings_ : list of str
        As in :class:`LeadFieldProjector`.
    filters_, patterns_, orientations_, positions_ : ndarray
        As in :class:`LeadFieldProjector`.
    cross_talk_, noise_correlation_ : ndarray
        As in :class:`LeadFieldProjector`.

    See Also
    --------
    mne_dcm.LeadFieldProjector : Filters that keep correlated sources apart.
    mne_dcm.localize_band_power : Find sources with the same beamformer.
    """

    _remedy = (
        "A beamformer cancels sources that are close or correlated: raise reg, or use "
        "LeadFieldProjector."
    )

    def __init__(
        self,
        dipoles: Dipoles,
        *,
        reg: float = 0.05,
        weight_norm: str | None = "unit-noise-gain-invariant",
        picks: Any = None,
        noise_cov: Any = None,
        tmin: float | None = None,
        tmax: float | None = None,
        fmin: float | None = None,
        fmax: float | None = None,
        leakage_correction: bool = False,
        verbose: Verbose = None,
    ) -> None:
        self.reg, self.weight_norm = reg, weight_norm
        self.dipoles, self.picks, self.noise_cov = dipoles, picks, noise_cov
        self.tmin, self.tmax, self.fmin, self.fmax = tmin, tmax, fmin, fmax
        self.leakage_correction, self.verbose = leakage_correction, verbose

    def _filters(
        self, lead_field: LeadField, data_cov: np.ndarray, info: mne.Info
    ) -> Filters:
        check_option("weight_norm", self.weight_norm, _WEIGHT_NORMS)
        filters, orientations = lcmv_filters(
            lead_field, data_cov, self.reg, self.weight_norm
        )
        is_one_type = len(set(channel_types(info, lead_field.ch_names))) == 1
        has_noise_gain = self.weight_norm not in (None, "nai")
        if self.noise_cov is None and is_one_type and has_noise_gain:
            # Here MNE does not whiten, and its output is in the sensors' unit.
            filters = filters / np.linalg.norm(lead_field.whitener[0])
        return filters, orientations

    def _misfit(self, moments: np.ndarray) -> Misfit:
        return beamformer_loss(moments, self.reg)
