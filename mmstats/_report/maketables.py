"""The plug-in protocol of maketables, which writes Word and Typst tables."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mmstats._report.extract import equations

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}
_FOOTER_ROWS = {
    "N": "Observations",
    "r2": "R-squared",
    "pseudo_r2": "Pseudo R-squared",
    "se_type": "Std. errors",
    "n_clusters": "Clusters",
}
_ATTRIBUTES = {"adj_r2": "rsquared_adj", "ll": "llf", "aic": "aic", "bic": "bic"}


class _ProtocolOnly:
    """maketables reads anything with ``params`` as statsmodels', before it looks for a plug-in."""

    def __init__(self, result: MakeTablesPlugin) -> None:
        for name in vars(MakeTablesPlugin):
            if name.startswith("__maketables"):
                setattr(self, name, getattr(result, name))


class MakeTablesPlugin:
    """Lets a result be passed to ``maketables.ETable``."""

    def for_maketables(self) -> object:
        """This result for ``maketables.ETable``, with its footer and all its equations.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> column = res.for_maketables()  # then maketables.ETable([column])
        """
        return _ProtocolOnly(self)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        parts = equations(self)
        frames = [part.estimates for part in parts]
        if len(parts) > 1:
            frames = [part.estimates.add_suffix(f" ({part.label})", axis=0) for part in parts]
        return pd.concat(frames).rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self._record.data.response_name

    def __maketables_stat__(self: Any, key: str) -> Any:
        if key in _ATTRIBUTES:
            return getattr(self, _ATTRIBUTES[key], None)
        return self._footer().get(_FOOTER_ROWS.get(key, key))

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ("N", "r2", "pseudo_r2", "se_type")
        return [key for key in keys if self.__maketables_stat__(key) is not None]
