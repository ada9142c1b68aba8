"""The sensitivity analyses of a set of results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from pymediate.report.sensitivity_figures import Effect, PlotKind, R2Kind, plot_sensitivity
from pymediate.report.sensitivity_summary import sensitivity_set_report
from pymediate.report.set_views import SetView, shown_label
from pymediate.report.tables.table import Report
from pymediate.report.view import View
from pymediate.results.labelled import Labelled
from pymediate.results.sensitivity import SensitivityResult
from pymediate.results.views import Reported, shows_progress
from pymediate.sensitivity.analysis import RhoAnalysis

if TYPE_CHECKING:
    from pymediate.report.plots.canvas import Panels, Target


@shows_progress
class SensitivitySet(Reported, Labelled[SensitivityResult]):
    """A read-only mapping from label to ``SensitivityResult``, from ``results.sensitivity()``."""

    @property
    def _progress(self) -> bool | str:
        return self._first._progress

    def _stacked(self, name: str) -> pd.DataFrame:
        frames = {
            label: pd.DataFrame(getattr(member, name)) for label, member in self._results.items()
        }
        return pd.concat(frames, names=["label"])

    @property
    def table(self) -> pd.DataFrame:
        """Every member's ``table``, with a ``label`` column."""
        return self._stacked("table").reset_index("label").reset_index(drop=True)

    @property
    def covers_zero(self) -> pd.DataFrame:
        """Every member's ``covers_zero``, with a ``label`` column."""
        return self._stacked("covers_zero").reset_index("label").reset_index(drop=True)

    @property
    def rho_zero(self) -> pd.Series:
        """Every member's ``rho_zero``, indexed by label and effect."""
        return self._stacked("rho_zero")["rho_zero"]

    @property
    def r2_zero(self) -> pd.DataFrame:
        """Every member's ``r2_zero``, indexed by label and effect."""
        return self._stacked("r2_zero")

    @property
    def benchmarks(self) -> pd.DataFrame:
        """Every member's ``benchmarks``, indexed by label and covariate."""
        return self._stacked("benchmarks")

    @property
    def _analyses(self) -> Mapping[str, RhoAnalysis]:
        return {
            shown_label(self._places[k]): member._analysis for k, member in self._results.items()
        }

    def plot(
        self,
        kind: PlotKind = "rho",
        ax: Target = None,
        *,
        effect: Effect = "acme",
        by_arm: bool | None = None,
        r2: R2Kind | None = None,
        sign: int | None = None,
    ) -> Panels:
        """``SensitivityResult.plot()`` with a panel for each member; with ``by_arm``, two."""
        titled = {self._title(k): member._analysis for k, member in self._results.items()}
        return plot_sensitivity(titled, kind, ax, effect, by_arm, r2, sign)

    def _title(self, label: Hashable) -> str:
        return ", ".join(position.titled for position in self._places[label])

    def _report(self, view: View) -> Report:
        members = [(self._places[k], member._analysis.fit) for k, member in self._results.items()]
        return sensitivity_set_report(self._analyses, SetView(members, view), view)
