"""Neural learners of the weights. PyTorch is imported on first use, so that finding the plugin stays fast."""

import semidml
from semidml_torch.neural import NeuralRiesz
from semidml_torch.riesznet import RieszNet

__all__ = ["NeuralRiesz", "RieszNet"]


@semidml.hookimpl
def semidml_riesz_learners() -> dict[str, type]:
    """Offer ``riesz="neural"``."""
    return {"neural": NeuralRiesz}


@semidml.hookimpl
def semidml_refiners() -> dict[str, type]:
    """Offer ``refine="riesznet"``."""
    return {"riesznet": RieszNet}
