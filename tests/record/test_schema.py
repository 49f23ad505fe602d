"""The manual describes every field of a saved file."""

import dataclasses
import re
import typing
from pathlib import Path

from mmstats._formula import ModelData, ShapeTerm
from mmstats._record.schema import Record

PAGE = (Path(__file__).parents[2] / "docs/format.md").read_text()


def records(kind, found):
    """The dataclasses that a value of this type can hold."""
    if dataclasses.is_dataclass(kind) and kind not in found and kind is not ModelData:
        found.add(kind)
        for member in typing.get_type_hints(kind).values():
            records(member, found)
    for member in typing.get_args(kind):
        records(member, found)
    return found


def test_each_record_has_a_row_that_names_all_its_fields():
    rows = [set(re.findall(r"`(\w+)`", part)) for part in re.split(r"\n(?=\| |## )", PAGE)]
    sections = [set(re.findall(r"`(\w+)`", part)) for part in PAGE.split("\n## ")]
    kinds = records(Record, {ShapeTerm}) | {ModelData}
    assert len(kinds) > 10
    for kind in kinds:
        names = {each.name for each in dataclasses.fields(kind)} - {"data", "spec"}
        assert any(names <= part for part in (sections if len(names) > 15 else rows)), kind
