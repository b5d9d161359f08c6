"""From a form file to a loaded solver, or to a package on disk."""

from hybridc.jit.compiling import compile
from hybridc.jit.form_files import load_problem
from hybridc.jit.packages import write_package

__all__ = ["compile", "load_problem", "write_package"]
