"""What leaving stations out shows: how far to trust the reaction, and how wide the bands must be."""

import numpy as np

from crnflow._arrays import Floats, rms
from crnflow.traffic._data.field import COLUMNS, Field, ratio
from crnflow.traffic._data.series import NINETY
from crnflow.traffic._estimation.reconstruction import KRIGED, Reconstruction
from crnflow.traffic._estimation.settings import EstimationSettings


class CrossValidation:
    """The errors of one reconstruction for each fold, which did not see that fold's stations.

    Attributes
    ----------
    trust
        For flow and speed, the share of the reaction's correction that is kept.
    predicted
        Density, flow and speed at the stations, or NaN at those in no fold.
    factors, lasting
        For each of the three: the factor on its passing spread, and its lasting error as a share of its value.
    """

    def __init__(
        self,
        stations: Field,
        folds: list[list[int]],
        held_out: list[Reconstruction],
        flow_bias: float,
        lane_changes: float,
        settings: EstimationSettings,
    ) -> None:
        self._folds, self._shape = folds, stations.flow.shape
        missed = stations.flow - self._joined([fit.background["flow"].mean for fit in held_out])
        slope = _slope(missed, self._joined([fit.correction("flow") for fit in held_out]))
        confirmed = float(np.mean(settings.confirmation)) if np.isnan(slope) else float(np.clip(slope, 0, 1))
        # Counts move the speeds only where the stations agree on how many vehicles passed.
        counted = (1 - flow_bias) * float(np.interp(confirmed, settings.confirmation, (0, 1)))
        self.trust = dict(zip(KRIGED, (max(counted, confirmed), counted), strict=True))

        traffic = [fit.traffic(self.trust) for fit in held_out]
        self.predicted = self._joined(traffic, len(COLUMNS))
        spreads = self._joined(
            [fit.spread(own) for fit, own in zip(held_out, traffic, strict=True)], len(COLUMNS)
        )
        errors = np.array([getattr(stations, name) for name in COLUMNS]) - self.predicted
        offsets, bands = _means(errors), settings.bands
        # Stations whose counts add up have little bias, and the reaction knows what lasts between them.
        lasting = np.interp(counted, (0, 1), bands.lasting)
        evidence = 1 - 1 / (1 + sum(map(len, folds)) ** 2)
        usual = np.interp(counted * evidence, (0, 1), bands.usual)
        self.factors = np.array(
            [bands.passing * _sd_of_same_band(scaled) ** evidence for scaled in (errors - offsets) / spreads]
        )
        # A lasting offset is a sample of one for each station, so what such roads usually show is added to it.
        seen = np.array([rms(shares) for shares in ratio(offsets, _means(self.predicted + 0 * errors))])
        added = np.hypot(usual, (1 - counted) * bands.per_lane_change * lane_changes * np.array([1, 1, 0]))
        self.lasting = np.hypot(lasting * np.nan_to_num(seen, nan=max(bands.usual)), added)

    def sds(self, whole: Reconstruction, traffic: Floats) -> Floats:
        """The standard deviations of what a station would read of the density, the flow and the speed."""
        levels = np.array([*traffic[:2], np.full(traffic[2].shape, traffic[2].mean())])
        return np.hypot(
            self.factors[:, None, None] * whole.spread(traffic), self.lasting[:, None, None] * levels
        )

    def _joined(self, tables: list[Floats], *layers: int) -> Floats:
        """Each fold's own stations, from its own table."""
        joined = np.full((*layers, *self._shape), np.nan)
        for fold, table in zip(self._folds, tables, strict=True):
            joined[..., fold] = table[..., fold]
        return joined


def _means(tables: Floats) -> Floats:
    """The means over the times that are known."""
    return ratio(np.nansum(tables, axis=-2, keepdims=True), np.sum(~np.isnan(tables), axis=-2, keepdims=True))


def _slope(missed: Floats, correction: Floats) -> float:
    """How much of the correction the left-out stations bear out, apart from their lasting offsets."""
    missed, correction = (
        table - _means(table) for table in (missed + 0 * correction, correction + 0 * missed)
    )
    size = float(np.nansum(correction**2))
    return float(np.nansum(missed * correction)) / size if size > 0 else np.nan


def _sd_of_same_band(errors: Floats) -> float:
    """The standard deviation of the Gaussian that has the same 90% band; 1 if there are no errors."""
    known = np.abs(errors[~np.isnan(errors)])
    return float(np.clip(np.quantile(known, 0.9) / NINETY, 0.1, 5)) if known.size else 1.0
