"""A sampling design: the target weight t and the label weight w."""

from dataclasses import dataclass

from semidml._typing import Vector


@dataclass(frozen=True)
class Design:
    """m seen and l unlabeled rows, and the labeled population's share ``beta`` of the target.

    The one-sample design is ``beta = labeled_share``, with sample sizes that are random.
    """

    two_sample: bool
    m: int
    l: int
    beta: float
    #: The seen rows' share: m / N or, in one sample with survey weights, their share of the weight.
    labeled_share: float
    has_missing_outcomes: bool
    #: The user says that labels fell at random.
    same_population: bool
    #: The target is known by its margins. The seen rows, once matched to those, then make up all of it: beta is 1.
    is_matched: bool = False

    @property
    def stated_beta(self) -> float:
        """Beta as the user knows it."""
        return 0.0 if self.is_matched else self.beta

    @property
    def n(self) -> int:
        """N, the number of rows."""
        return self.m + self.l

    def target(self, *, seen: bool) -> float:
        """Return t for a row of either kind."""
        if self.beta == self.labeled_share:
            return 1.0
        return self.beta * self.n / self.m if seen else (1 - self.beta) * self.n / self.l

    def label_weight(self, label_probability: Vector) -> Vector:
        """Return w from s(x): a seen row stands for itself and for (1 - s) / s unlabeled ones."""
        return self.target(seen=True) + self.target(seen=False) * (1 - label_probability) / label_probability

    def population(self) -> str:
        """Name the target population in words."""
        if self.is_matched:
            return "the population that the margins describe"
        if self.has_missing_outcomes and not self.l:
            return "the population of all rows"
        if self.beta == 1:
            return "the labeled rows' population"
        if not self.two_sample or (self.same_population and self.beta == self.labeled_share):
            return "the population of all rows"
        if self.beta == 0:
            return "the unlabeled rows' population"
        percent = 100 * self.beta
        return f"a mixture of {percent:.4g}% the labeled and {100 - percent:.4g}% the unlabeled rows' population"
