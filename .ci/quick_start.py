"""The quick start and the tutorial, which must run on an installed package alone."""

import re
import sys
from pathlib import Path

import mmstats

assert Path(mmstats.__file__).is_relative_to(sys.prefix), "This is not the installed package."
for name in mmstats.datasets.names():
    assert len(mmstats.datasets.load(name)) > 0, name

engel = mmstats.datasets.load("engel")
for model in (mmstats.l2e, mmstats.quantreg):
    result = model("foodexp ~ income", data=engel).fit()
    assert result.convergence.converged
    print(result.summary())

tutorial = Path("tutorial.md").read_text(encoding="utf-8")
exec("".join(re.findall(r"(?s)```python\n(.*?)```", tutorial)), {})
assert Path("returns.docx").exists()
