"""Run-time data, the fields of a solution, and the solution itself."""

from hybridc_runtime.fields.complex_values import real_pairs
from hybridc_runtime.fields.data import Data, bind
from hybridc_runtime.fields.field import ExpressionField, Field, PolynomialField
from hybridc_runtime.fields.functional import Functional, functional_value
from hybridc_runtime.fields.solution import Info, Solution
from hybridc_runtime.fields.states import StateData, bind_state, state_field

__all__ = [
    "Data",
    "ExpressionField",
    "Field",
    "Functional",
    "Info",
    "PolynomialField",
    "Solution",
    "StateData",
    "bind",
    "bind_state",
    "functional_value",
    "real_pairs",
    "state_field",
]
