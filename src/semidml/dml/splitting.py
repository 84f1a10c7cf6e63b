"""A model's folds: it draws ours, and shows or takes them in DoubleML's form."""

from typing import Any, TypeVar

import numpy as np
from doubleml.double_ml import DoubleML

from semidml.crossfit.folds import DrawnSplit, Folds, GivenSplit, Pairs, check_fold_sizes
from semidml.data.table import Table
from semidml.fitting.settings import Settings
from semidml.fitting.splits import automatic_splits, draw_folds

Self = TypeVar("Self", bound="Splitting")


class Splitting(DoubleML):
    """Keeps DoubleML's ``smpls`` in step with our splits, one for each repetition."""

    # What it needs of the model.
    _settings: Settings
    _random_state: int | None
    _rng: np.random.Generator | None
    _has_automatic_splits: bool
    _smpls_cluster: Any

    @property
    def _table(self) -> Table:
        return self._settings.table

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

    def _new_rng(self) -> np.random.Generator | None:
        return None if self._random_state is None else np.random.default_rng(self._random_state)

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
        rng = np.random.default_rng(0) if self._settings.learners.needs_no_seed else self._rng
        rng = rng or np.random.default_rng(np.random.randint(2**31))
        self._smpls = None
        n_splits = automatic_splits(table, self._settings.learners) if self._has_automatic_splits else 1
        self._splits = [draw_folds(table, self._settings.study, n_folds, n_splits, rng) for _ in range(self.n_rep)]
        if listed := [split.first for split in self._splits if isinstance(split.first, GivenSplit)]:
            self._smpls_cluster = [split.ids for split in listed]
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
            remedy = f"The folds must cover all {self.n_obs} rows: {self._table.order_text}."
            raise ValueError(f"{error} {remedy}") from error
        self._adopt_pairs()
        self._has_automatic_splits &= self.n_rep == 1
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

    def _follow_table(self, before: Table) -> None:
        """Draw the folds anew if other rows are complete now, or the streamed rows have other clusters."""
        if not self._splits:
            return
        has_other_rows = not np.array_equal(self._table.seen.position, before.seen.position)
        is_drawn = isinstance(self._splits[0].first, DrawnSplit)
        if (has_other_rows and is_drawn) or self._table.cluster_codes != before.cluster_codes:
            self._rng = self._new_rng()
            self.draw_sample_splitting()

    @property
    def _n_splits(self) -> int:
        """The number of splits that a repetition averages."""
        return self._splits[0].n_splits if self._splits else 1

    def _format_resampling_info_str(self) -> str:
        lines = [super()._format_resampling_info_str()]
        if self._n_splits > 1:
            lines.append(f"The predictions are the mean of {self._n_splits} splits into folds (n_rep='auto')")
        if self._settings.learners.is_linear:
            lines.append("The plain regressions use no folds: each is fitted once on all rows")
        return "\n".join(lines)
