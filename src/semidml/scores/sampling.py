"""Means over the N rows, and their sampling covariance under each design."""

from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.scores.groups import GroupVariance
from semidml.scores.matching import Matching
from semidml.scores.survey import Stratified, totals_by


@dataclass(frozen=True)
class Moments:
    """The means of some columns over all N rows.

    Attributes
    ----------
    mean : ndarray of shape (k,)
    covariance : ndarray of shape (k, k)
        The sampling covariance of those means, under the design, clusters and survey weights.
    """

    mean: Vector
    covariance: Matrix
    _plain_mean: Vector | None = field(default=None, repr=False)

    @property
    def plain_mean(self) -> Vector:
        """The means with every row counted alike. With clusters, ``mean`` counts the folds unevenly."""
        return self.mean if self._plain_mean is None else self._plain_mean

    def _mapped(self, loadings: Matrix) -> "Moments":
        """Return the moments of some linear combinations of the columns, a row for each."""
        return Moments(loadings @ self.mean, loadings @ self.covariance @ loadings.T, loadings @ self.plain_mean)

    def ratio(self, numerator: ArrayLike, denominator: ArrayLike) -> tuple[float, float]:
        """Return a ratio of two linear combinations of the means, and its standard error."""
        top = np.asarray(numerator, dtype=float)
        bottom = np.asarray(denominator, dtype=float)
        mass = bottom @ self.mean
        estimate = top @ self.mean / mass
        slope = (top - estimate * bottom) / mass
        return float(estimate), float(np.sqrt(max(slope @ self.covariance @ slope, 0.0)))


@dataclass(frozen=True)
class Sums:
    """Count, means and centred cross-products of a block. The last column is the survey weight."""

    count: int
    mean: Vector
    cross: Matrix

    @classmethod
    def of(cls, values: Matrix, survey: Vector) -> "Sums":
        """Summarise a block."""
        columns = np.vstack([values.T, survey])
        mean = columns.sum(axis=1) / max(len(survey), 1)
        columns -= mean[:, None]
        return cls(len(survey), mean, columns @ columns.T)

    def __add__(self, other: "Sums") -> "Sums":
        # Chan, Golub and LeVeque's update: no sum of raw squares is ever formed.
        count = self.count + other.count
        gap = other.mean - self.mean
        share = other.count / max(count, 1)
        cross = self.cross + other.cross + np.outer(gap, gap) * self.count * share
        return Sums(count, self.mean + gap * share, cross)


def moments_of(seen: Sums, unlabeled: list[Sums], *, two_sample: bool) -> Moments:
    """Combine blocks of independent rows. Two samples are centred each on its own mean."""
    rest = reduce(Sums.__add__, unlabeled)
    total = seen + rest
    covariance = np.zeros((len(total.mean) - 1,) * 2)
    for sample in (seen, rest) if two_sample else (total,):
        # A weighted mean is a ratio, so a row's influence is its value less its weight times the mean.
        centring = np.column_stack([np.eye(len(covariance)), -sample.mean[:-1]])
        covariance += centring @ sample.cross @ centring.T / total.count**2
    return Moments(total.mean[:-1], covariance)


def covariance_root(covariance: Matrix) -> Matrix:
    """Return the symmetric R whose square is a covariance. Unlike other roots, it is the same on every processor."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


@dataclass(frozen=True)
class Clustering:
    """DoubleML's cluster-robust means, which count each fold by its number of clusters.

    ``codes`` has a column per cluster variable; ``counts[k]`` holds their numbers of clusters in fold k.
    """

    codes: Index
    fold: Index
    counts: Matrix
    #: The number of clusters, of the variable that has fewest.
    n_clusters: int
    #: If each row is the sum of several, how many.
    sizes: Vector | None = None

    def moments(self, values: Matrix) -> Moments:
        """Return the moments of rows that are already centred within samples."""
        mean = self._weights @ values
        count = len(values) if self.sizes is None else self.sizes.sum()
        centred = values - (mean if self.sizes is None else np.outer(self.sizes, mean))
        return Moments(mean, self.covariance(centred), values.sum(axis=0) / count)

    @property
    def _weights(self) -> Vector:
        weights = 1 / self.counts.prod(axis=1)[self.fold]
        return weights / (weights.sum() if self.sizes is None else weights @ self.sizes)

    def covariance(self, influence: Matrix) -> Matrix:
        """Return the covariance of the means of columns that have mean zero."""
        n_folds = len(self.counts)
        scaled = influence.T * self._weights * np.sqrt(self.counts.min(axis=1))[self.fold]
        covariance = np.zeros((len(scaled),) * 2)
        for codes in self.codes.T:
            cell = np.unique(codes * n_folds + self.fold, return_inverse=True)[1]
            sums = totals_by(cell, scaled.T)
            covariance += sums.T @ sums
        return covariance * n_folds / self.n_clusters


@dataclass(frozen=True)
class ClusterSums:
    """A block's sums by cluster. The last two columns are the survey weight and the number of rows."""

    codes: Index
    folds: Index
    totals: Matrix

    @classmethod
    def of(cls, values: Matrix, survey: Vector, codes: Index, folds: Index) -> "ClusterSums":
        """Summarise a block."""
        return cls(codes, folds, np.column_stack([values, survey, np.ones(len(codes))])).merged()

    def merged(self, *others: "ClusterSums") -> "ClusterSums":
        """Return these and others with one line for each cluster."""
        blocks = [self, *others]
        codes, first, place = np.unique(np.concatenate([b.codes for b in blocks]), True, True)
        totals = totals_by(place, np.vstack([b.totals for b in blocks]), len(codes))
        return ClusterSums(codes, np.concatenate([b.folds for b in blocks])[first], totals)


def cluster_moments_of(
    seen: ClusterSums, unlabeled: list[ClusterSums], design: Matrix | Stratified, n_clusters: int, *, two_sample: bool
) -> Moments:
    """Combine blocks of clustered rows, centred within samples. ``design`` is the strata, or the folds' counts."""
    samples = [seen, unlabeled[0].merged(*unlabeled[1:])] if two_sample else [seen.merged(*unlabeled)]
    overall = np.sum([sample.totals.sum(axis=0) for sample in samples], axis=0)
    centred = []
    for sample in samples:
        values = sample.totals[:, :-2]
        survey, sizes = sample.totals[:, -2:].T
        own_mean = values.sum(axis=0) / max(sizes.sum(), 1)
        centred.append(values + np.outer(sizes, overall[:-2] / overall[-1]) - np.outer(survey, own_mean))
    codes = np.concatenate([sample.codes for sample in samples])
    sizes = np.concatenate([sample.totals[:, -1] for sample in samples])
    if isinstance(design, Stratified):
        mean = overall[:-2] / overall[-1]
        totals = totals_by(codes, np.vstack(centred) - np.outer(sizes, mean), n_clusters)
        totals = design.deviations(totals, np.arange(n_clusters))
        return Moments(mean, totals.T @ totals / overall[-1] ** 2)
    folds = np.concatenate([sample.folds for sample in samples])
    return Clustering(codes[:, None], folds, design, n_clusters, sizes).moments(np.vstack(centred))


@dataclass(frozen=True)
class VarianceFormula:
    """The variance of means over N rows in memory, by how those were drawn. ``survey`` holds their weights.

    Those have mean 1 in each sample.
    """

    two_sample: bool
    seen: Mask
    survey: Vector
    #: DoubleML's clusters. A survey's are ``units`` within ``strata``, where None makes each row a unit.
    clustering: Clustering | None = None
    strata: Stratified | None = None
    units: Index | None = None
    matching: Matching | None = None
    groups: GroupVariance | None = None

    def centre(self, values: Matrix) -> Matrix:
        """Return the means plus each row's influence, so that a plain mean square, by cluster, is the variance."""
        if self.matching is None:
            centred = self._within_samples(values)
        else:
            centred = values.mean(axis=0) + self.matching.residuals(values)
        if self.strata is None and self.groups is None:
            return centred
        mean = values.mean(axis=0)
        if self.groups is not None:
            centred = mean + self.groups.among(np.arange(len(values)), centred - mean)
        if self.strata is None:
            return centred
        units = np.arange(len(values)) if self.units is None else self.units
        return mean + self.strata.deviations(centred - mean, units)

    def _within_samples(self, values: Matrix) -> Matrix:
        """Move each sample's mean to the overall mean."""
        samples = [self.seen, ~self.seen] if self.two_sample and not self.seen.all() else [np.ones(len(values), bool)]
        if len(samples) == 1 and (self.survey == 1).all():
            return values
        centred = values + values.mean(axis=0)
        for rows in samples:
            centred[rows] -= np.multiply.outer(self.survey[rows], values[rows].mean(axis=0))
        return centred

    def of_margins(self, values: Matrix) -> Matrix:
        """Return the influence of any margins' error on the means, as further rows."""
        return values[:0] if self.matching is None else self.matching.of_margins(values)

    def covariance(self, influence: Matrix) -> Matrix:
        """Return the covariance of some means from the centred influence of the N rows, and then of any margins."""
        n = len(self.seen)
        own, margins = influence[:n], influence[n:]
        if self.clustering is not None:
            return self.clustering.covariance(own) + margins.T @ margins / n**2
        totals = own if self.units is None else totals_by(self.units, own)
        return (totals.T @ totals + margins.T @ margins) / n**2

    def moments(self, values: Matrix) -> Moments:
        """Return the moments of N rows."""
        margins = self.of_margins(values)
        if self.clustering is not None:
            moments = self.clustering.moments(self.centre(values))
            return replace(moments, covariance=moments.covariance + margins.T @ margins / len(values) ** 2)
        if any(part is not None for part in (self.strata, self.matching, self.groups)):
            mean = values.mean(axis=0)
            return Moments(mean, self.covariance(np.vstack([self.centre(values) - mean, margins])))
        seen = Sums.of(values[self.seen], self.survey[self.seen])
        return moments_of(seen, [Sums.of(values[~self.seen], self.survey[~self.seen])], two_sample=self.two_sample)
