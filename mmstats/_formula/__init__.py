"""Formulas and data frames in; arrays, column names and row labels out."""

from mmstats._formula.absorbed import AbsorbedTerm
from mmstats._formula.arrays import (
    ArraySpec,
    array_design,
    assemble_arrays,
    from_arrays,
    read_arrays,
)
from mmstats._formula.build import assemble, design, from_formula
from mmstats._formula.data import DesignSpec, ModelData, NewRows, ShapeTerm
from mmstats._formula.first_stage import first_stage_data
from mmstats._formula.instruments import Instruments
from mmstats._formula.reader import Reader
from mmstats._formula.spec import FormulaSpec
from mmstats._formula.survey import Survey

__all__ = [
    "AbsorbedTerm",
    "ArraySpec",
    "DesignSpec",
    "FormulaSpec",
    "Instruments",
    "ModelData",
    "NewRows",
    "Reader",
    "ShapeTerm",
    "Survey",
    "array_design",
    "assemble",
    "assemble_arrays",
    "design",
    "first_stage_data",
    "from_arrays",
    "from_formula",
    "read_arrays",
]
