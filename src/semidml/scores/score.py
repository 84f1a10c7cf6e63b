"""The one score behind all estimands and both designs."""

import copy
from typing import ClassVar

import numpy as np

from semidml._typing import Vector
from semidml.scores.rows import Rows
from semidml.scores.tilts import Everyone, KnownTilt, Tilt, Treated

#: A coefficient for each arm's mean.
Contrast = tuple[float, ...]


def contrast_of(n_arms: int, arm: int, reference: int | None = None) -> Contrast:
    """Return the contrast that is an arm's mean, less a reference arm's if one is given."""
    return tuple(float((other == arm) - (other == reference)) for other in range(n_arms))


def main_contrast(n_arms: int) -> Contrast:
    """Return the last arm against the first, or the mean of the only one."""
    return contrast_of(n_arms, n_arms - 1, 0 if n_arms > 1 else None)


class Score:
    """The efficient score of a tilted average effect. A subclass sets ``design`` and ``tilt``.

    Attributes
    ----------
    design : {"one-sample", "two-sample"}
    tilt : Tilt
    """

    design: ClassVar[str]
    tilt: Tilt

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def h(self, rows: Rows) -> Vector:
        """Return the tilt of each row."""
        return np.ones(len(rows)) if self.tilt.constant else self.tilt.weight(rows.propensity)

    def mass(self, rows: Rows) -> Vector:
        """Return the debiased target mass, u = lambda t h + S w ((1 - lambda) h + h'(e) (D - e)).

        S is 1 on rows with a treatment, where w includes the survey weight. lambda is ``rows.power``, usually 1.
        """
        h = self.h(rows)
        mass = rows.power * rows.target * h
        if not (seen := rows.seen).any() or (rows.power == 1 and self.tilt.constant):
            return mass
        from_labels = (1 - rows.power) * h
        if not self.tilt.constant:
            from_labels += self.tilt.slope(rows.propensity) * (rows.d - rows.propensity)
        return mass + np.where(seen, rows.survey * rows.w * from_labels, 0.0)

    def signals(self, rows: Rows) -> tuple[list[Vector], Vector]:
        """Return each arm's AIPW pseudo-outcome b_d, and u. An arm's mean is mean(b_d) / mean(u).

        b_d = u mu_d + 1[D = d] a_d (Y - mu_d - o_d) + S w h o_d, where o_d is ``rows.offset`` and usually 0. Both a_d
        and w are multiplied by the survey weight. With a subsample, imputed copies of the rows add a further term.
        Where the arms are compared within groups, a row's residual also has a weight in the other arms' means.
        """
        mass = self.mass(rows)
        signals = [mass * mu for mu in rows.mu]
        if rows.labeled.any():
            correction = rows.weight * rows.residual
            signals = [signal + (rows.d == arm) * correction for arm, signal in enumerate(signals)]
        if rows._cross_weights is not None:
            signals = list(signals + np.array(rows._cross_weights) * rows.residual)
        if rows.seen.any() and any(offset.any() for offset in rows.offset):
            # Unlabeled rows have no offset, so the weighted seen rows give its mean.
            stands_for = self.seen_mass(rows)
            signals = [signal + stands_for * offset for signal, offset in zip(signals, rows.offset, strict=True)]
        if rows._augmentation is not None:
            signals = [signal + added for signal, added in zip(signals, rows._augmentation, strict=True)]
        return signals, mass

    def _random_signals(self, rows: Rows) -> tuple[list[Vector], Vector]:
        """Return the same, less any part that is fixed in a finite population."""
        signals, mass = self.signals(rows)
        if (fixed := rows._fixed_mass) is None:
            return signals, mass
        return [signal - fixed * mu for signal, mu in zip(signals, rows.mu, strict=True)], mass - fixed

    def seen_mass(self, rows: Rows) -> Vector:
        """Return S w h: how much of the target each row with a seen treatment stands for."""
        return np.where(rows.seen, rows.survey * rows.w * self.h(rows), 0.0)

    def elements(self, rows: Rows) -> tuple[Vector, Vector]:
        """Return ``(psi_b, u)`` for the effect of arm 1 against arm 0."""
        signals, mass = self.signals(rows)
        return signals[1] - signals[0], mass

    @property
    def has_signals(self) -> bool:
        """False if a subclass defines ``elements`` itself, so that the effect is no contrast of arm means."""
        return type(self).elements is Score.elements

    def with_known_propensity(self) -> "Score":
        """Return the same score with no correction for an estimated propensity."""
        own = copy.copy(self)
        own.tilt = self.tilt if self.tilt.constant else KnownTilt(self.tilt)
        return own

    def around(self, rows: Rows, contrast: Contrast, value: float) -> tuple[Vector, Vector]:
        """Return the score of a contrast of the arm means at some value, and u."""
        if self.has_signals:
            signals, mass = self._random_signals(rows)
            return np.dot(contrast, signals) - value * mass, mass
        signal, mass = self.elements(rows)
        return signal - value * mass, mass


class OneSampleATE(Score):
    """The average effect in the population from which all rows were drawn."""

    design = "one-sample"
    tilt = Everyone()


class OneSampleATT(Score):
    """The effect on the treated in the population from which all rows were drawn."""

    design = "one-sample"
    tilt = Treated()


class TwoSampleATE(Score):
    """The average effect in a mixture of the labeled and the unlabeled population."""

    design = "two-sample"
    tilt = Everyone()


class TwoSampleATT(Score):
    """The effect on the treated in a mixture of the labeled and the unlabeled population."""

    design = "two-sample"
    tilt = Treated()
