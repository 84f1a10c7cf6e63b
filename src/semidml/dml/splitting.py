"""The model's folds, in our form and in DoubleML's."""

from typing import Any, TypeVar

import numpy as np
from doubleml.double_ml import DoubleML
from doubleml.double_ml_score_mixins import LinearScoreMixin

from semidml.crossfit.folds import (
    ClusterSplit,
    DrawnSplit,
    Folds,
    GivenSplit,
    Pairs,
    check_fold_sizes,
    draw_cluster_folds,
)
from semidml.data.table import Table
from semidml.fitting.settings import Settings

Self = TypeVar("Self", bound="SplitModel")


class SplitModel(LinearScoreMixin, DoubleML):
    """Draws and keeps a split for each repetition."""

    _table: Table
    _settings: Settings
    _rng: np.random.Generator | None
    _smpls_cluster: Any

    @property
    def _smpls(self) -> list[Pairs] | None:
        # Row lists cost n_folds numbers a row, so drawn folds are spelled out only on request.
        if self._pairs is None and self._splits:
            self._table.require_memory("smpls")
            self._pairs: list[Pairs] | None = [split.pairs(self._table) for split in self._splits]
        return self._pairs

    @_smpls.setter
    def _smpls(self, pairs: list[Pairs] | None) -> None:
        self._pairs = pairs
        self._splits: list[Folds] = []

    def _adopt_pairs(self) -> None:
        """Turn folds in DoubleML's form into splits."""
        clusters = self._smpls_cluster if self._is_cluster_data else [None] * self.n_rep
        self._splits = [GivenSplit(pairs, ids) for pairs, ids in zip(self._pairs or [], clusters, strict=True)]

    def draw_sample_splitting(self: Self) -> Self:
        """Draw new folds, stratified by kind of row and arm. A cluster stays in one fold.

        Returns
        -------
        self
        """
        table = self._table
        n_folds = self._n_folds_per_cluster if self._is_cluster_data else self.n_folds
        check_fold_sizes(table, n_folds)
        if self._settings.seed is None:
            super().draw_sample_splitting()
            self._adopt_pairs()
            return self
        rng = self._rng or np.random.default_rng(np.random.randint(2**31))
        if self._is_cluster_data and table.stream is None:
            draws = [draw_cluster_folds(table, n_folds, rng) for _ in range(self.n_rep)]
            self._smpls = [rows for rows, _ in draws]
            self._smpls_cluster = [ids for _, ids in draws]
            self._adopt_pairs()
        else:
            self._smpls = None
            self._splits = [
                (ClusterSplit if self._is_cluster_data else DrawnSplit)(table, n_folds, rng) for _ in range(self.n_rep)
            ]
        return self

    def set_sample_splitting(self: Self, all_smpls: Any, all_smpls_cluster: Any = None) -> Self:
        """Set the folds, as in DoubleML. Row numbers run over all N rows.

        Parameters
        ----------
        all_smpls : list or tuple
            ``(train, test)`` pairs, or a list of them per repetition.
        all_smpls_cluster : list, optional
            The cluster ids on each side, for clustered data.

        Returns
        -------
        self
        """
        self._table.require_memory("set_sample_splitting")
        try:
            super().set_sample_splitting(all_smpls, all_smpls_cluster)
        except ValueError as error:
            raise ValueError(f"{error} The folds must cover all {self.n_obs} rows, labeled or not.") from error
        self._adopt_pairs()
        return self

    def _cluster_dict(self) -> dict[str, Any] | None:
        if not self._is_cluster_data:
            return None
        if self._table.stream is not None:  # DoubleML wants these keys, and our framework reads none of them
            return {
                "smpls": [],
                "smpls_cluster": [],
                "cluster_vars": np.empty((0, 1)),
                "n_folds_per_cluster": self.n_folds,
            }
        folds = {"smpls": self._smpls, "smpls_cluster": self._smpls_cluster}
        return folds | {"cluster_vars": self._dml_data.cluster_vars, "n_folds_per_cluster": self._n_folds_per_cluster}
