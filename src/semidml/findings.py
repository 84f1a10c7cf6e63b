"""What a check or a learner finds, and how that reaches the user as a warning."""

import inspect
import math
import os
import re
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from semidml.exceptions import SemiDMLWarning

#: In standard errors. A bias of this size takes a 95% confidence interval's coverage to 92%.
MATERIAL = 0.5
#: The stake of a fault whose effect has no bound, or that makes the standard error itself unreliable.
UNBOUNDED = math.inf

_PACKAGE = os.path.dirname(__file__) + os.sep


@dataclass(frozen=True, eq=False, repr=False)
class Finding(str):
    """Something that a check found. It is also its own sentence, so findings can be printed and searched as text.

    Parameters
    ----------
    code : str
        A short name for the kind of fault, such as ``"missing_code"``. Codes stay the same between releases, and
        sentences may not.
    text : str
        What was seen.
    remedy : str, optional
        What to do about it.
    stake : float, default=0.0
        How far the fault could move the estimate, in standard errors. From 0.5 on, the fit warns. It is infinite if
        there is no bound, or if the standard error itself is in doubt.
    columns : tuple, optional
        The columns that it points to.
    personal : str, optional
        The part of ``text`` that gives one person's values. ``report()`` leaves that part out.
    category : Warning subclass, default=SemiDMLWarning
    explained_by : str, optional
        The fit sets this to the code of the finding that explains this one, and then warns of the cause alone.
    """

    code: str
    text: str
    remedy: str = ""
    stake: float = 0.0
    columns: tuple[Hashable, ...] = ()
    personal: str = ""
    category: type[Warning] = SemiDMLWarning
    explained_by: str | None = None

    def __new__(cls, code: str, text: str, *fields: Any, **named_fields: Any) -> "Finding":
        """Take the sentence as the string's value."""
        return super().__new__(cls, text)

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, self.text

    @property
    def matters(self) -> bool:
        """Whether enough is at stake for a warning."""
        return self.stake >= MATERIAL

    @property
    def message(self) -> str:
        """The text of its warning: what was seen, and then the remedy."""
        return f"{self.text} {self.remedy}".strip()


def _of_warning(message: str, category: type[Warning]) -> Finding:
    return Finding("other_warning", message, stake=UNBOUNDED, category=category)


_held: ContextVar[list[Finding] | None] = ContextVar("held", default=None)


@contextmanager
def hold_warnings() -> Iterator[list[Finding]]:
    """Collect what this thread would ``warn`` of, for the caller to sum up. An error lets the warnings out."""
    held: list[Finding] = []
    token = _held.set(held)
    try:
        yield held
    except Exception:
        _held.reset(token)
        give(held)
        raise
    except BaseException:
        _held.reset(token)
        raise
    _held.reset(token)


@dataclass(frozen=True)
class _ByThread:
    """Stands in for ``warnings.showwarning``. A thread that holds warnings keeps its own, and others show theirs."""

    show: Callable[..., None]

    def __call__(self, message: Warning | str, category: type[Warning], *where: Any) -> None:
        if (held := _held.get()) is None:
            self.show(message, category, *where)
        else:
            held.append(_of_warning(str(message), category))


@contextmanager
def hold_all_warnings() -> Iterator[list[Finding]]:
    """Collect those of other libraries too, as far as this thread gives them."""
    with hold_warnings() as held, _own_filters():
        if not isinstance(warnings.showwarning, _ByThread):
            warnings.showwarning = _ByThread(warnings.showwarning)  # type: ignore[assignment]
        yield held


@contextmanager
def _own_filters() -> Iterator[None]:
    """Let a plugin's warning through however often it has been shown. Filters are global, so one thread sets them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with warnings.catch_warnings():
        warnings.simplefilter("always", SemiDMLWarning)
        yield


def give(findings: Iterable[Finding]) -> None:
    """Warn once of each finding that matters. Those that differ only in the numbers of their text count as one."""
    distinct: dict[tuple[object, ...], Finding] = {}
    for finding in findings:
        words = re.sub(r"\d[\d.e+-]*", "", finding.message)
        distinct.setdefault((finding.code, tuple(finding.columns), finding.category, words), finding)
    if (held := _held.get()) is not None:
        held += distinct.values()
        return
    for finding in distinct.values():
        if finding.matters:
            _show(finding)


def warn(message: str, category: type[Warning] = SemiDMLWarning) -> None:
    """Give a warning that comes from none of a fit's checks."""
    give([_of_warning(message, category)])


def _show(finding: Finding) -> None:
    """Warn at the first line outside the package, which is the one the user can act on."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warning: Any = finding.category(finding.message)
    warning.finding = finding
    warnings.warn(warning, stacklevel=level)
