"""Coverage within subgroups, and the size and power of the test of heterogeneity, on the populations of the sweep."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
from designs import TRIAL, Study, settled
from scipy.optimize import newton
from simulation import options, publish, simulate

SITES = 5
#: The quantiles of the first covariate that part its bands. The smallest holds a tenth of the people.
BANDS = [0.1, 0.3, 0.6]
TRANSPORTED = {"sampling": "two-sample", "beta": 0.0, "labeling": "fitted"}


@dataclass
class Scenario:
    changes: dict = field(default_factory=dict)
    #: By how much each further site raises the log odds of being in the study.
    site_selection: float = 0.0


SCENARIOS = {
    "trial": Scenario(),
    "trial of 240": Scenario({"outcomes": 240, "population": "cps"}),
    "binary outcome": Scenario({"binary": True, "population": "401k"}),
    "three arms": Scenario({"arms": "3", "population": "cps"}),
    "observational ATT": Scenario({"assignment": "fitted", "score": "ATT", "population": "401k"}),
    "proxies": Scenario({"response": "fitted", "proxies": True}),
    "transported time to event": Scenario(TRANSPORTED | {"survival": "risk"}),
    "margins": Scenario({"margins": "of 200 people", "population": "401k"}),
    "sites of 20 clusters": Scenario({"clusters": True}),
    "target has slightly other sites": Scenario(TRANSPORTED, site_selection=0.12),
    "target has other sites": Scenario(TRANSPORTED, site_selection=0.4),
}


class Grouped(Study):
    """The bands and the sites move the outcome. The effect is the same in all, and differs by ``group`` alone."""

    def __init__(self, scenario):
        super().__init__(settled(**TRIAL | scenario.changes))
        first = self.x.iloc[:, 0]
        self.edges = first.quantile(BANDS).to_numpy()
        self.band = np.searchsorted(self.edges, first)
        self.site = np.arange(len(first)) // 3 % SITES
        if not self.design.clusters:  # then a site is a set of clusters, and not of people
            self.latent += 0.25 * (self.site[:, None] - 2)
        if scenario.site_selection:
            odds = self.labeled / (1 - self.labeled) * np.exp(scenario.site_selection * (self.site - 2))
            self.labeled = odds / (1 + odds)
        self.nobody = pd.DataFrame({"seen": np.empty(0, dtype=bool)})
        cell = self.band * SITES + self.site
        for arm, wanted in list(enumerate(self.effects(True)))[1:]:
            for each in np.unique(cell):
                self._set_effect(cell == each, arm, wanted)

    def effects(self, among):
        means = self.truth(0.0, self.nobody, among)
        return means - means[0]

    def _set_effect(self, among, arm, wanted):
        start = self.latent[among, arm]

        def gap(move):
            self.latent[among, arm] = start + move
            return self.effects(among)[arm] - wanted

        gap(newton(gap, 0.0, x1=0.1, tol=1e-6))

    def bands(self, rows):
        return pd.Series(np.searchsorted(self.edges, rows.iloc[:, 0]), name="band")


@lru_cache(maxsize=1)
def population(name):
    return Grouped(SCENARIOS[name])


def draw(name, seed):
    study = population(name)
    rows = study.sample(np.random.default_rng([seed, list(SCENARIOS).index(name), 25]))
    clusters = study.design.clusters
    rows["site"] = rows["cluster" if clusters else "person"] % SITES
    model = study.model(study.data(study.observed(rows)), seed).fit()
    factors = {
        "bands": (study.bands, study.band),
        "sites": ("site", study.site),
        "modifier": (study.groups, study.group),
    }
    records = []
    for factor, (by, labels) in factors.items():
        table = model.effects(by=by)
        covers = {"mean": [], "difference": [], "ratio": []}
        for (group, measure), lines in table.groupby(level=["group", "measure"]):
            means = study.truth(0.0, rows, (labels == group) | (clusters and factor == "sites"))
            truth = {"mean": means, "difference": means[1:] - means[0], "ratio": means[1:] / means[0]}.get(measure)
            if measure in covers and len(lines) == len(truth) and (measure != "ratio" or model._table.seen.is_binary):
                covers[measure] += ((lines.iloc[:, -2] <= truth) & (truth <= lines.iloc[:, -1])).tolist()
        rejects = bool((table.heterogeneity["p-value"].iloc[:1] < 0.05).any())
        covers = {measure: np.mean(each) if each else None for measure, each in covers.items()}
        records.append({"factor": factor, "rejects": rejects, **covers})
    return records


def cell(runs):
    by_factor = runs.groupby("factor")[["difference", "rejects"]].mean()
    return {
        **{f"coverage in {factor}": by_factor.loc[factor, "difference"] for factor in ("bands", "sites", "modifier")},
        "of means": runs["mean"].mean(),
        "of ratios": runs["ratio"].astype(float).mean(),
        **{f"size in {factor}": by_factor.loc[factor, "rejects"] for factor in ("bands", "sites")},
        "power": by_factor.loc["modifier", "rejects"],
    }


if __name__ == "__main__":
    from study_subgroups import draw  # workers can find a cached function only in an imported module

    args = options(__doc__, runs=500)
    lines = [{"scenario": name, **cell(simulate("subgroups", draw, [name], args))} for name in SCENARIOS]
    publish("subgroups", pd.DataFrame(lines), args)
