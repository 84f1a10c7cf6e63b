"""A seed gives the same answer on another processor, which OpenBLAS can be told to imitate."""

import json
import os
import subprocess
import sys

import pytest

# Years of age and of school are whole numbers, on which many terms of a spline tie.
TRANSPORT = """
import json
from causaldata import cps_mixtape, nsw_mixtape
from threadpoolctl import threadpool_info
from semidml import DoubleMLSemiData, DoubleMLSemiIRM

covariates = ["age", "educ", "black", "marr", "re74", "re75"]
nsw, cps = nsw_mixtape.load_pandas().data, cps_mixtape.load_pandas().data[covariates]
data = DoubleMLSemiData(nsw, "re78", "treat", covariates, unlabeled=cps)
model = DoubleMLSemiIRM(data, ml_m=185 / 445, beta=0.0, random_state=0).fit()
rule = model.overlap_rule()
kernels = sorted({each.get("architecture", "") for each in threadpool_info()})
print(json.dumps([kernels, rule.query, [model.coef[0], model.se[0], rule.se]]))
"""


def transported(**variables):
    done = subprocess.run([sys.executable, "-c", TRANSPORT], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_an_older_processor_gives_the_same_estimate_and_overlap_rule():
    kernels, query, numbers = transported()
    old_kernels, old_query, old_numbers = transported(OPENBLAS_CORETYPE="Nehalem")
    if kernels == old_kernels:
        pytest.skip("This BLAS cannot imitate another processor.")
    assert query == old_query
    assert numbers == pytest.approx(old_numbers, rel=1e-6)
