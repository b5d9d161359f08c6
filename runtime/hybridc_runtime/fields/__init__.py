"""Run-time data, the fields of a solution, and the solution itself."""

from hybridc_runtime.fields.data import Data, bind
from hybridc_runtime.fields.expression import ExpressionField
from hybridc_runtime.fields.field import Field
from hybridc_runtime.fields.functional import Functional, functional_value
from hybridc_runtime.fields.polynomial import PolynomialField
from hybridc_runtime.fields.solution import Info, Solution

__all__ = [
    "Data",
    "ExpressionField",
    "Field",
    "Functional",
    "Info",
    "PolynomialField",
    "Solution",
    "bind",
    "functional_value",
]
