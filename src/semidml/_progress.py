"""A progress bar that shows for long work on a terminal or in a notebook, and nowhere else."""

import sys
from typing import Any

_DELAY = 2.0  # seconds of silence before a bar appears


def progress(total: int, description: str) -> Any:
    """Return a tqdm bar to use as a context manager."""
    from tqdm import tqdm

    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    watched = hasattr(shell, "kernel") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    return tqdm(total=total, desc=description, disable=not watched, delay=_DELAY, leave=False)
