"""No message gives a remedy that no test follows."""

import runpy
from pathlib import Path

from remedies import remedies_in_source

#: Printed text, and an installation.
NOT_FOLLOWED = ["not fitted yet", "read them first", "Install semidml's 'dask' extra"]


def test_every_remedy_has_a_case():
    modules = [path for path in Path(__file__).parent.glob("test_*.py") if path != Path(__file__)]
    phrases = [case[0] for path in modules for case in runpy.run_path(str(path))["CASES"]] + NOT_FOLLOWED
    texts = remedies_in_source()
    assert len(texts) > 200
    assert [text for text in texts if not any(phrase in text for phrase in phrases)] == []
