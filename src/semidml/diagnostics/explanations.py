"""Every finding's code, and the one table of which finding explains which.

One fault shows in several checks: a code of -999 is also an outlier, and leaves a hole in the overlap. The fit warns
of the cause alone. Its symptoms stay in ``diagnostics()``, each with the code of what explains it.
"""

from dataclasses import dataclass
from enum import Enum, auto

#: In the order in which findings are listed. docs/warnings/codes.md says what each means.
CODES = (
    "weak_overlap",
    "outcome_copy",
    "missing_code",
    "recorded_differently",
    "stray_value",
    "known_contradicted",
    "unweighted_propensity",
    "cluster_levels",
    "strata_or_blocks",
    "sparse_levels",
    "within_levels",
    "external_scale",
    "external_drift",
    "single_arm",
    "unused_outcomes",
    "unclear_gap",
    "gap_reading",
    "unweighted_hazards",
    "one_outcome_model",
    "overfitted_regression",
    "small_target",
    "one_cluster",
    "constant_outcome",
    "few_events",
    "few_misses",
    "outlier",
    "heavy_row",
    "short_follow_up",
    "censoring_total",
    "populations_differ",
    "default_beta",
    "given_sampling_score",
    "unused_values",
    "unused_argument",
    "subsample_hole",
    "separation",
    "outside_support",
    "hole",
    "effective_size",
    "weight_total",
    "clipping",
    "new_level",
    "learner_bias",
    "weights_scale",
    "refitted_weights",
    "clipped_prediction",
    "not_converged",
    "weight_learner_warning",
    "other_warning",
    "failed_check",
)


class When(Enum):
    """When a cause explains a symptom. Unless said otherwise, the cause must matter and be unexplained itself."""

    ALWAYS = auto()
    #: Also if the cause is too small for a warning.
    EVEN_IF_MINOR = auto()
    #: The causes name all of the symptom's columns.
    SAME_COLUMNS = auto()
    #: They name one of its columns.
    SHARED_COLUMN = auto()
    #: They name a covariate, and not just the outcome.
    ABOUT_A_COVARIATE = auto()
    #: The symptom has no more at stake than the cause.
    NO_MORE_AT_STAKE = auto()
    #: The findings say the same thing, so the first explains the others. The rule gives their order.
    FIRST = auto()


@dataclass(frozen=True)
class Rule:
    """Findings with the codes in ``causes`` explain those in ``symptoms``, or all others if that is None."""

    causes: tuple[str, ...]
    symptoms: tuple[str, ...] | None
    when: When = When.ALWAYS
    #: The cause leaves the symptom without meaning, so the symptom is not even listed.
    voids: bool = False


def _first_of(*codes: str) -> Rule:
    return Rule(codes, codes, When.FIRST)


_BAD_VALUES = ("missing_code", "recorded_differently", "stray_value")
_FALSE_SETTINGS = (
    "known_contradicted",
    "unweighted_propensity",
    "unused_outcomes",
    "unweighted_hazards",
    "censoring_total",
)
_ONE_ROW = ("outlier", "heavy_row")
_SHIFT = ("populations_differ", "default_beta")
_UNEVEN_WEIGHTS = ("refitted_weights", "effective_size", "weight_total", "heavy_row")
_THIN = ("hole", *_UNEVEN_WEIGHTS)
#: The signs of weak overlap, the plainest first. Those that stay unexplained are joined into one "weak_overlap".
OVERLAP_SIGNS = ("separation", "outside_support", *_THIN)

#: They apply in this order.
RULES = (
    Rule(("constant_outcome",), ("outcome_copy", "learner_bias"), When.EVEN_IF_MINOR, voids=True),
    Rule(("missing_code", "recorded_differently"), ("stray_value",), When.SAME_COLUMNS),
    Rule(("constant_outcome",), ("few_events", "few_misses"), voids=True),
    Rule(("few_events",), ("few_misses",), voids=True),
    _first_of("few_misses"),
    _first_of(*_ONE_ROW),
    _first_of("short_follow_up"),
    Rule(("short_follow_up",), ("censoring_total",), voids=True),
    # One row stands out whenever the rows that inform the estimate are few.
    Rule(("constant_outcome", "few_misses", "one_cluster", "one_outcome_model", "short_follow_up"), _ONE_ROW),
    Rule(("few_events",), _ONE_ROW, When.EVEN_IF_MINOR),
    Rule(_BAD_VALUES, ("outlier", *_SHIFT), When.SAME_COLUMNS),
    # Bad values and false settings also distort the weights.
    Rule((*_BAD_VALUES, "outlier"), ("outside_support",), When.SAME_COLUMNS),
    Rule(_FALSE_SETTINGS, _UNEVEN_WEIGHTS),
    _first_of(*_THIN),
    Rule((*_BAD_VALUES, "outlier"), _THIN, When.ABOUT_A_COVARIATE),
    Rule(("outside_support",), _THIN, When.SHARED_COLUMN),
    Rule(("separation",), ("outside_support", *_THIN)),
    # So few units cannot show how two samples overlap.
    Rule(("one_cluster", "small_target"), OVERLAP_SIGNS),
    # A part of the target with no rows at all has none that are followed either.
    Rule(("weak_overlap",), ("short_follow_up",), When.SAME_COLUMNS),
    # Each of these moves the estimate under the balance step, which is how the learners' bias is measured.
    Rule(
        ("outcome_copy", *_BAD_VALUES, "outlier", *_FALSE_SETTINGS, "one_outcome_model", "small_target"),
        ("learner_bias",),
        voids=True,
    ),
    _first_of("learner_bias"),
    _first_of("known_contradicted"),
    Rule(("sparse_levels", "overfitted_regression"), ("learner_bias",)),
    Rule(("populations_differ",), ("learner_bias",)),
    Rule(("weak_overlap",), ("learner_bias",), When.NO_MORE_AT_STAKE),
    Rule(("weak_overlap",), _SHIFT, When.SHARED_COLUMN),
    Rule(("weak_overlap",), ("weight_learner_warning",)),
    Rule(("constant_outcome",), ("not_converged", "weight_learner_warning"), When.EVEN_IF_MINOR),
    # A copy of the outcome leaves the residuals, and so every other stake, without meaning.
    Rule(("outcome_copy",), None),
)
