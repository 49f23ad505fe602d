"""Writes the sample files of the current format: ``python -m tests.record.write_fixtures``.

The files of a released format are never written again: they stand for those that users have.
"""

import json
from pathlib import Path

from mmstats._record.files import FORMAT
from tests.support import saved

WITH_ROWS = ["cluster", "quantiles", "strata", "rlm-fit", "logit-regularized", "quantreg-shape"]
WITH_ROWS += ["absorbed", "absorbed-quantiles", "moments"]

if __name__ == "__main__":
    folder = Path(__file__).parent / f"format-{FORMAT}"
    folder.mkdir(exist_ok=True)
    lines = []
    for kind in saved.KINDS:
        result = saved.fitted(kind)
        result.save(folder / f"{kind}.mmstats")
        if kind in WITH_ROWS:
            result.save(folder / f"{kind}.rows.mmstats", keep_data=True)
        lines.append(f"{json.dumps(kind)}: {json.dumps(saved.figures(result))}")
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
