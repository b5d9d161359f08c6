"""From a form file to a loaded solver, or to a package on disk."""

from hybridc.jit.compiling import CompiledProblem, compile
from hybridc.jit.form_files import load_problem
from hybridc.jit.packages import write_package

__all__ = ["CompiledProblem", "compile", "load_problem", "write_package"]
