"""What every part of a study can say of itself."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.diagnostics.stakes import Stakes
from semidml.findings import Finding
from semidml.nuisances.base import Nuisance


class Part:
    """A target, an outcome, a stage or a sampling design. Every answer here is empty, until a kind gives its own.

    A part goes to the workers that score streamed rows. So it does not hold the table, and is handed the fit.
    """

    #: The optional arguments of the model that it takes. One that no part takes is refused.
    arguments: ClassVar[frozenset[str]] = frozenset()
    #: Arguments that contradict it, each with its error message.
    refusals: ClassVar[Mapping[str, str]] = {}
    #: The model's methods that have no form for it, each with the rest of its error message.
    unoffered: ClassVar[Mapping[str, str]] = {}

    def why_unused(self, argument: str) -> str:
        """Say why these rows leave one of its ``arguments`` nothing to do, if they do. The fit then warns."""
        return ""

    def checks(self, stakes: Stakes) -> Iterable[Finding]:
        """Run the checks that are its own."""
        return ()

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return its nuisances, by what the methods text calls them. ``used`` names those that the estimate read."""
        return {}

    def methods(self, fit: FitResult, names: Names) -> Iterable[str]:
        """Say in the methods text what was done about it."""
        return ()

    def assumptions(self, fit: FitResult, names: Names) -> Iterable[str]:
        """State what it assumes."""
        return ()

    def variance_sources(self, fit: FitResult, names: Names) -> Iterable[str]:
        """Name what it adds to the variance, in words that complete "the intervals allow for ..."."""
        return ()

    def flow_notes(self, fit: FitResult, names: Names) -> Iterable[str]:
        """Explain its rows under the page's flow of rows."""
        return ()


def in_use(nuisances: Iterable[Nuisance], used: frozenset[str]) -> list[Nuisance]:
    """Keep the nuisances that are known by design, or that the estimate read."""
    return [nuisance for nuisance in nuisances if nuisance.is_known or nuisance.name in used]
