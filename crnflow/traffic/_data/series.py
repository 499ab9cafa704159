"""Smoothing and summing up records of times × stations."""

import math

import numpy as np
import scipy.ndimage

from crnflow._arrays import Floats

#: The standard deviation of a Gaussian, over its median absolute value.
SD_OVER_MEDIAN = 1.4826

NINETY = 1.645  # standard deviations, within which nine readings in ten fall


def smoothed(table: Floats, seconds: float, interval: float) -> Floats:
    """A gapless table under a Gaussian window of that standard deviation in time."""
    return scipy.ndimage.gaussian_filter1d(table, seconds / interval, axis=0)


def quantiles(table: Floats, share: float, axis: int = 0) -> Floats:
    """The quantile of the known values along an axis. Where none is known it is NaN, without a warning."""
    ordered = np.sort(np.moveaxis(table, axis, -1), axis=-1)
    if not ordered.shape[-1]:
        return np.full(ordered.shape[:-1], np.nan)
    rank = share * np.maximum(np.sum(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, end(rank).astype(int), -1) for end in (np.floor, np.ceil))
    return (low + (rank % 1) * (high - low))[..., 0]


def roughness(table: Floats) -> Floats:
    """Each column's noise. Second differences in time cancel the traffic's trend and keep the counting noise."""
    return SD_OVER_MEDIAN * quantiles(np.abs(np.diff(table, 2, axis=0)), 0.5) / math.sqrt(6)


def moving_means(values: Floats, length: int) -> Floats:
    """Moving means of the known values along the last axis. NaN stays NaN."""
    known = ~np.isnan(values)
    sums, counts = (
        scipy.ndimage.uniform_filter1d(table, length) for table in (np.where(known, values, 0), known * 1.0)
    )
    return np.where(known, sums / np.maximum(counts, 1e-9), np.nan)
