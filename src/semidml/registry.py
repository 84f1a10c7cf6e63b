"""Finding plugins, and looking up the names that they offer."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import pandas as pd
import pluggy

from semidml import _builtin, hooks
from semidml._typing import Learner
from semidml.exceptions import PluginWarning
from semidml.findings import UNBOUNDED, Finding, warn
from semidml.inference.estimate import Estimate
from semidml.refine.context import CheckContext

_HOOKS = {
    "score": "semidml_scores",
    "riesz": "semidml_riesz_learners",
    "refine": "semidml_refiners",
    "check": "semidml_checks",
}
#: The names that the packages in the repository's plugins folder offer.
_PACKAGES = {
    ("riesz", "matching"): "semidml-matching",
    ("riesz", "relative"): "semidml-ratios",
    ("riesz", "telescoping"): "semidml-ratios",
    ("riesz", "kmm"): "semidml-ratios",
    ("riesz", "neural"): "semidml-torch",
    ("refine", "riesznet"): "semidml-torch",
    ("refine", "isotonic"): "semidml-calibration",
    ("score", "ATC"): "semidml-estimands",
    ("score", "ATO"): "semidml-estimands",
}


class _Registry:
    """A plugin manager that calls each plugin apart, so that a failure is traced to one of them."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("semidml")
        self.manager.add_hookspecs(hooks)
        self.entries: dict[tuple[str, str], tuple[str, Any]] = {}
        self.failures: dict[str, str] = {}
        self.add(_builtin, "semidml")
        for point in sorted(entry_points(group="semidml"), key=lambda point: point.name):
            try:
                for clash in self.add(point.load(), point.name):
                    warn(f"{clash} The first stays in use; rename or uninstall one.", PluginWarning)
            except Exception as error:
                self.failures[point.name] = f"{type(error).__name__}: {error}"
                warn(
                    f"Plugin {point.name!r} ({point.value}) failed to load: {self.failures[point.name]}. "
                    "The other plugins work. Repair or uninstall it.",
                    PluginWarning,
                )

    def add(self, plugin: object, name: str) -> list[str]:
        """Register a plugin's free names, and describe those that were taken."""
        if self.manager.has_plugin(name):
            raise ValueError(f"a plugin named {name!r} is already registered")
        try:
            self.manager.register(plugin, name)
            self.manager.check_pending()
            offers = self._offers(plugin)
        except Exception:
            self.remove(name)
            raise
        clashes = [
            f"Plugin {name!r} offers {key[0]}={key[1]!r}, a duplicate of a name from plugin {self.entries[key][0]!r}."
            for key in offers
            if key in self.entries
        ]
        self.entries.update({key: (name, offer) for key, offer in offers.items() if key not in self.entries})
        return clashes

    def _offers(self, plugin: object) -> dict[tuple[str, str], Any]:
        others = [other for other in self.manager.get_plugins() if other is not plugin]
        offers = {}
        for kind, hook in _HOOKS.items():
            for answer in self.manager.subset_hook_caller(hook, others)():
                if not isinstance(answer, Mapping):
                    raise TypeError(f"{hook} must return a dict, got {type(answer).__name__}")
                for name, offer in answer.items():
                    if kind == "score" and not isinstance(offer, Mapping):
                        raise TypeError(f"{hook} must map {name!r} to a dict of one class per design")
                    if kind != "score" and not callable(offer):
                        raise TypeError(f"{hook} must map {name!r} to a class or a function, not to an instance")
                    offers[kind, name] = offer
        if not offers:
            raise ValueError(f"it offers nothing; mark one of {list(_HOOKS.values())} with @semidml.hookimpl")
        return offers

    def remove(self, name: str) -> None:
        """Forget a plugin and its names."""
        self.manager.unregister(name=name)
        self.entries = {key: entry for key, entry in self.entries.items() if entry[0] != name}


_registry = cache(_Registry)


def register(plugin: object, name: str | None = None) -> str:
    """Register a plugin from a script or a notebook. Installed ones are found by entry point.

    Parameters
    ----------
    plugin : module, class or object
        Has functions marked with ``semidml.hookimpl``.
    name : str, optional
        The default is the module's or class's name. A plugin of the same name is replaced, with a
        warning, so a notebook cell can run again.

    Returns
    -------
    str
        The plugin's name.
    """
    registry = _registry()
    name = name or str(getattr(plugin, "__name__", type(plugin).__name__))
    if registry.manager.has_plugin(name) and name != "semidml":
        warn(f"Plugin {name!r} was already registered, and this duplicate replaces it.", PluginWarning)
        registry.remove(name)
    try:
        clashes = registry.add(plugin() if isinstance(plugin, type) else plugin, name)
    except Exception as error:
        raise ValueError(f"Plugin {name!r} cannot be registered: {error}.") from error
    if clashes:
        registry.remove(name)
        raise ValueError(" ".join([*clashes, "Choose another name."]))
    return name


def unregister(name: str) -> None:
    """Remove a plugin.

    Parameters
    ----------
    name : str
        As returned by ``register`` or shown by ``list_plugins``.
    """
    if name == "semidml" or not _registry().manager.has_plugin(name):
        raise ValueError(f"No removable plugin is named {name!r}. See semidml.list_plugins().")
    _registry().remove(name)


def list_plugins() -> pd.DataFrame:
    """List every name that ``score=``, ``riesz=`` and ``refine=`` accept, and every plugin's check.

    Returns
    -------
    DataFrame
        Columns ``argument``, ``name`` and ``plugin``. A plugin that failed to load has the argument
        ``"failed"``, and the error as its name.
    """
    registry = _registry()
    rows = [(*key, plugin) for key, (plugin, _) in registry.entries.items()]
    rows += [("failed", error, plugin) for plugin, error in registry.failures.items()]
    return pd.DataFrame(rows, columns=["argument", "name", "plugin"])


def lookup(kind: str, name: str) -> Any:
    """Return what a plugin offers under a name."""
    registry = _registry()
    if (kind, name) not in registry.entries:
        known = [known for of_kind, known in registry.entries if of_kind == kind]
        if (kind, name) in _PACKAGES and _PACKAGES[kind, name] not in registry.failures:
            package = _PACKAGES[kind, name]
            raise ValueError(
                f"The {kind} name {name!r} comes with the package {package}, which is not installed. "
                f"In a clone of semidml, run: pip install ./plugins/{package}"
            )
        failed = f" These plugins failed to load: {registry.failures}." if registry.failures else ""
        raise ValueError(f"Unknown {kind} name {name!r}. The known ones are {known}.{failed}")
    return registry.entries[kind, name][1]


def riesz_learner(name: str) -> Learner:
    """Return a new Riesz learner by its name."""
    return lookup("riesz", name)()


def run_checks(estimate: Estimate) -> Iterator[Finding]:
    """Run the plugins' checks. One that fails is named in a warning, and the fit stands."""
    for (kind, name), (plugin, check) in list(_registry().entries.items()):
        if kind != "check":
            continue
        try:
            yield from findings_of(check, CheckContext(estimate, riesz_learner))
        except Exception as error:
            text = f"The check {name!r} of plugin {plugin!r} failed: {type(error).__name__}: {error}."
            yield Finding("failed_check", text, "Repair or uninstall it.", UNBOUNDED, category=PluginWarning)


def findings_of(check: Callable[[CheckContext], Iterable[Finding]], context: CheckContext) -> list[Finding]:
    """Run one check, and refuse anything but findings."""
    findings = list(check(context) or ())
    if others := [type(finding).__name__ for finding in findings if not isinstance(finding, Finding)]:
        raise TypeError(f"it gave a {others[0]} in place of a semidml.report.Finding")
    if any(not finding.stake >= 0 for finding in findings):
        raise ValueError("it gave a stake that is negative or NaN")
    if not all(isinstance(finding.category, type) and issubclass(finding.category, Warning) for finding in findings):
        raise TypeError("it gave a category that is no subclass of Warning")
    return findings


def describe(instance: object) -> str:
    """Name an object for a message, with the plugin that it came from."""
    for (_, name), (plugin, offer) in _registry().entries.items():
        if plugin != "semidml" and type(instance) in (offer.values() if isinstance(offer, Mapping) else [offer]):
            return f"{type(instance).__name__} ({name!r} of plugin {plugin!r})"
    return type(instance).__name__
