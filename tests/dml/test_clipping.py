"""``trimming_rule`` and ``trimming_threshold`` work, whether or not DoubleML still has them."""

import subprocess
import sys

import pytest
from doubleml.utils import PSProcessorConfig
from helpers import allow_overlap, assert_same, semi

from semidml.datasets import make_one_sample

DATA = make_one_sample(400, 1.0, random_state=0).data
WITHOUT_THEM = """
import doubleml
from doubleml.utils import propensity_score_processing

del doubleml.DoubleMLIRM.trimming_rule, doubleml.DoubleMLIRM.trimming_threshold
del propensity_score_processing.init_ps_processor

from semidml import DoubleMLSemiAPOS, DoubleMLSemiIRM
from semidml.datasets import make_one_sample

for kind in (DoubleMLSemiIRM, DoubleMLSemiAPOS):
    model = kind(make_one_sample(300, 1.0, random_state=0).data, trimming_threshold=0.3).fit()
    print(model.trimming_rule, model.trimming_threshold)
"""


@allow_overlap
def test_a_threshold_is_the_configs():
    with pytest.warns(DeprecationWarning, match="'trimming_threshold' is deprecated") as caught:
        model = semi(DATA, trimming_threshold=0.3)
    assert [each.filename for each in caught] == [semi.__code__.co_filename]
    assert_same(model.fit(), semi(DATA, ps_processor_config=PSProcessorConfig(clipping_threshold=0.3)).fit())
    assert model.predictions["ml_m"].min() == 0.3


def test_a_config_comes_first():
    with pytest.warns(DeprecationWarning) as caught:
        model = semi(DATA, trimming_rule="x", trimming_threshold=0.3, ps_processor_config=PSProcessorConfig(0.1))
        assert (model.trimming_rule, model.trimming_threshold) == ("x", 0.1)
    assert len(caught) == 4


@pytest.mark.slow
def test_doubleml_may_remove_them():
    done = subprocess.run([sys.executable, "-c", WITHOUT_THEM], check=True, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["truncate 0.3"] * 2
