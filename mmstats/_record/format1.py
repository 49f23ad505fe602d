"""Format 1, translated into the sections of format 2.

That format is a table of objects under the names that their classes and attributes then had. No
class is looked up: each object is read as a dict of its attributes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mmstats._record.values import ValueCodec, statsmodels_norm
from mmstats._typing import Array

_NORMS = "statsmodels.robust.norms."
_MODELS = {"Multinomial": "MNLogit"}
_PENALTIES = {
    "AdaptiveElasticNet": "adaptive_elastic_net",
    "AdaptiveLasso": "adaptive_lasso",
    "ElasticNet": "elastic_net",
    "GemanReynolds": "geman_reynolds",
    "GroupLasso": "group_lasso",
}
_STATISTICS = (
    *("llnull", "prsquared", "dispersion", "n_events", "intercept", "scale"),
    *("smooth_bandwidth", "_baseline", "_sums", "_n_outliers", "_norm_name"),
    "_accelerations",
)
_SELECTION = (
    "level",
    "level_name",
    "chosen_by",
    "nonzero",
    "l1_weights",
    "rank",
    "path",
    "by_class",
)


class _Object(dict[str, Any]):
    kind: str


class _Table(ValueCodec):
    def __init__(self, entries: list[Any], fetch: Callable[[int], Array]) -> None:
        super().__init__(fetch)
        self._entries, self._read = entries, dict[int, Any]()

    def decode_object(self, number: int) -> Any:
        if number not in self._read:
            name, state = self._entries[number]
            if name == "spec":
                return state
            self._read[number] = found = _Object()
            found.kind = str(name).rpartition(".")[2]
            found.update({key: self.decode(each) for key, each in state.items()})
            if str(name).startswith(_NORMS):
                self._read[number] = statsmodels_norm(found.kind, found)
        return self._read[number]


def translated(document: dict[str, Any], fetch: Callable[[int], Array]) -> dict[str, Any]:
    result = _Table(document["objects"], fetch).decode(document["result"])
    model = result["model"]
    return {"data": model["data"], "spec": model["data"]["spec"], "result": _record(result)}


def _record(result: _Object) -> dict[str, Any]:
    about, coordinates, kind = result["_about"], result["_coordinates"], result["model"].kind
    loss = result.get("_fit", [{}])[0]

    def params(theta: Array) -> Array:
        return theta @ coordinates["matrix"].T + coordinates["shift"]

    record: dict[str, Any] = {
        name: about[name] for name in ("fitted_at", "nobs", "kept", "has_constant")
    } | {
        "model": _MODELS.get(kind, kind),
        "title": about["title"].replace("WLS", "OLS"),
        "equations": about["equations"],
        "arguments": result["model"]["_arguments"],
        "settings": result["_own"],
        "controls": result.get("_recipe", {}).get("controls", {}),
        "names": coordinates["names"],
        "estimates": params(result["_theta"]),
        "df": len(coordinates["names"]) + result.get("_shape_df", 0.0),
        "theta": result["_theta"],
        "jacobian": coordinates["matrix"],
        "width": loss.get("scale", loss.get("bandwidth") or None),
        "objective": result["objective"],
        "mean_loss": result["objective"] - result.get("_penalty", 0.0),
        "convergence": result["convergence"],
        "notes": result["_fit_notes"],
        "errors": result["_cov_options"],
        "covariance": result.get("_model_covariance"),
        "statistics": {name.lstrip("_"): result[name] for name in _STATISTICS if name in result}
        | ({"centre": result["_means"]} if "_means" in result else {}),
        "curves": result.get("_curves", ()),
        "levels": tuple(map(_record, result.get("_parts", ()))),
    }
    if result["_draws"] is not None:
        parts = result.get("_parts", [result])
        curves = tuple(table for part in parts for table in part.get("_curve_errors") or ())
        record["draws"] = result["_draws"] | {"curves": curves or None}
    if (constraints := result.get("_constraints")) is not None:
        record["constraints"] = {name: constraints[name] for name in ("allowed", "labels", "slack")}
        if (relaxed := result.get("_relaxed")) is not None:
            finite = relaxed["convergence"]["converged"]
            record["constraints"]["relaxed"] = relaxed["theta"] * (1 if finite else np.nan)
        record["estimates"], allowed = constraints["params"], constraints["allowed"]
        if (plane := allowed["matrix"][allowed["equal"]]).size:
            record["df"] -= int(np.linalg.matrix_rank(plane / np.abs(plane).max(axis=1)[:, None]))
    if "_origin" in result:
        record["origin"] = _record(result["_origin"])
    elif (choice := result.get("_choice")) is not None:
        slopes = len(about["columns"]) * max(len(about["equations"]), 1)
        record["df"] += choice["size"] - slopes
        record["selection"] = _selection(choice)
        record["mean_loss"], record["controls"] = (
            choice["mean_loss"],
            choice["settings"]["controls"],
        )
        if result["_debiased"] is not None:
            record["selection"]["shrunk"] = record["estimates"]
            record["estimates"] = params(result["_debiased"])
    return record


def _selection(choice: _Object) -> dict[str, Any]:
    settings, penalty = choice["settings"], choice["settings"]["penalty"]
    shown = (
        f"{key}={value!r}" if np.isscalar(value) else f"{key}=..."
        for key, value in penalty.items()
        if value is not None
    )
    return {
        "penalty": _PENALTIES.get(penalty.kind, penalty.kind.lower()),
        "penalty_settings": dict(penalty),
        "description": f"{penalty.kind}({', '.join(shown)})",
        **{name: settings[name] for name in ("layout", "screen", "seed", "centre", "pilot_alpha")},
        **{name: choice[name] for name in _SELECTION},
    }
