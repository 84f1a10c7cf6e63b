"""The propensity's clipping, from ``ps_processor_config`` or the two older arguments that DoubleML is removing."""

from doubleml.utils.propensity_score_processing import PSProcessorConfig

from semidml.findings import warn

_RULE, _THRESHOLD = "truncate", 1e-2  # the defaults, as in DoubleML


def deprecate(name: str) -> None:
    """Point from an older argument to its successor, as DoubleML does."""
    warn(f"{name!r} is deprecated in favour of ps_processor_config and its clipping_threshold.", DeprecationWarning)


def resolve_clipping(config: PSProcessorConfig | None, rule: str, threshold: float | None) -> PSProcessorConfig:
    """Return the settings. A config comes before a threshold, and there is no rule but to truncate."""
    if not isinstance(config, PSProcessorConfig | None):
        raise TypeError(f"ps_processor_config must be a doubleml.utils.PSProcessorConfig, got {config!r}.")
    if rule != _RULE:
        deprecate("trimming_rule")
    if threshold != _THRESHOLD:
        deprecate("trimming_threshold")
    return config or PSProcessorConfig(clipping_threshold=_THRESHOLD if threshold is None else threshold)
