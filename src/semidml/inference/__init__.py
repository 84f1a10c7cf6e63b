"""From a cross-fit to estimates: contrasts of arm means, projections and sensitivity bounds."""
