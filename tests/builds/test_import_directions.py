"""Imports run one way: cli -> jit -> codegen -> ir -> language, and hybridc -> hybridc_runtime."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from shared_files import ROOT

LAYERS = ["language", "ir", "codegen", "jit", "cli"]


def imported_modules(path, top):
    """Every name that a file imports, also inside functions."""
    package = ".".join(path.relative_to(top).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            texts = [each.value for each in ast.walk(node.args[0]) if isinstance(each, ast.Constant)]
            yield from (resolve_name(text, package) for text in texts[:1] if str(text).strip("."))


def modules_after(statement):
    script = f"import sys; {statement}; print(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_layers_below_it(layer):
    allowed = [["hybridc", below] for below in LAYERS[: LAYERS.index(layer) + 1]]
    files = list((ROOT / "hybridc" / layer).rglob("*.py"))
    imports = [(path.name, name.split(".")) for path in files for name in imported_modules(path, ROOT)]
    assert files
    assert [(file, name) for file, name in imports if name[0] == "hybridc" and name[:2] not in allowed] == []


def test_the_runtime_and_generated_packages_never_import_the_compiler():
    files = [*(ROOT / "runtime").rglob("*.py"), ROOT / "templates" / "package_init.py.in"]
    imports = [(path.name, name) for path in files for name in imported_modules(path, ROOT)]
    assert [(file, name) for file, name in imports if name.split(".")[0] == "hybridc"] == []


RUNTIME = ROOT / "runtime" / "hybridc_runtime"
# From the bottom up. The packages of one layer do not import each other; any other module lies at the bottom.
RUNTIME_LAYERS = [
    ["native", "quadrature"],
    ["io", "plotting"],
    ["mesh"],
    ["fields"],
    ["solvers"],
    ["assembly"],
    ["parallel", "patches"],
    ["problems", "reading"],
]


def test_the_runtimes_imports_run_downwards():
    level = {name: number for number, layer in enumerate(RUNTIME_LAYERS) for name in layer}
    assert {path.parent.name for path in RUNTIME.glob("*/__init__.py")} <= set(level)
    upwards = set()
    for path in set(RUNTIME.rglob("*.py")) - {RUNTIME / "__init__.py"}:
        own = path.relative_to(RUNTIME).with_suffix("").parts[0]
        for package, other, *_ in ((name + ".").split(".") for name in imported_modules(path, RUNTIME.parent)):
            if package == "hybridc_runtime" and other != own and level.get(other, -1) >= max(level.get(own, 0), 0):
                upwards.add((path.relative_to(RUNTIME).as_posix(), other))
    assert upwards == {("assembly/__init__.py", "problems")}  # bind_solver, for packages of format 1


def source_files():
    """The file of each module, and the folder that its package lies in."""
    return {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): (
            path,
            package.parent,
        )
        for package in (ROOT / "hybridc", RUNTIME)
        for path in package.rglob("*.py")
    }


def test_no_files_import_each_other_in_a_circle():
    """Imports for types count, and so do those inside functions."""
    files = source_files()

    def home(name):
        return name if name in files or not name else home(name.rpartition(".")[0])

    graph = {module: set(map(home, imported_modules(*where))) - {"", module} for module, where in files.items()}
    order = list(TopologicalSorter(graph).static_order())  # its error lists a circle
    assert order.index("hybridc_runtime.mesh.data") < order.index("hybridc_runtime.mesh.core")


def test_each_class_has_a_name_of_its_own():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path, _ in source_files().values())
    uses = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert uses and [name for name, count in uses.items() if count > 1] == []


def test_importing_the_runtime_loads_neither_the_compiler_nor_sympy():
    everything = "[importlib.import_module('hybridc_runtime.' + m) for m in ('assembly', 'io', 'mesh', 'fields')]"
    assert not modules_after(f"import importlib; {everything}") & {"hybridc", "sympy"}


def test_importing_hybridc_loads_nothing_heavy():
    heavy = {"hybridc.ir", "hybridc.codegen", "hybridc.cli", "sympy", "pyamg", "tqdm", "matplotlib", "pycparser"}
    assert not modules_after("import hybridc") & (heavy | {"scipy.spatial", "hybridc_runtime.mesh"})
