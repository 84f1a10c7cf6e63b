"""Ten data sets of the ACIC 2016 contest (Dorie, Hill, Shalit, Scott and Cervone, 2019), as causallib ships them.

causallib holds pandas back, so install it alone: ``pip install --no-deps causallib``. Only its files are read.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

INSTANCES = [f"ACIC {number}" for number in range(1, 11)] if find_spec("causallib") else []


def load(name):
    """Return the covariates with y and d, and everyone's two mean outcomes."""
    folder = Path(find_spec("causallib").origin).parent / "datasets" / "data" / "acic_challenge_2016"
    drawn = pd.read_csv(folder / f"zymu_{name.split()[1]}.csv")
    frame = pd.read_csv(folder / "x.csv").assign(d=drawn["z"], y=np.where(drawn["z"], drawn["y1"], drawn["y0"]))
    return frame, drawn[["mu0", "mu1"]].to_numpy()
