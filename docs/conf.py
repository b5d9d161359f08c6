"""Sphinx's settings. `make docs` builds the site from the README, these pages and the docstrings."""

import inspect
import re
import textwrap
from pathlib import Path

from sphinx.application import Sphinx

import hybridc

project, release = "hybridc", hybridc.__version__
html_theme, html_title = "furo", "hybridc"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
default_role = "code"  # docstrings quote code as Markdown does
autodoc_member_order, autodoc_typehints, autodoc_preserve_defaults = "bysource", "none", True
napoleon_use_ivar = True

_DOCS = Path(__file__).parent
_SECTIONS = {  # by the package that defines a name; the first match counts
    "Compiling": ("hybridc.jit",),
    "Meshes": ("hybridc_runtime.mesh", "hybridc_runtime.reading"),
    "Solutions": ("hybridc_runtime.fields",),
    "Errors": ("hybridc_runtime.errors",),
    "Solvers": ("hybridc_runtime",),
    "The form language": ("",),
}


def _entry(name: str) -> tuple[str, str]:
    """The section of a public name, and the directive that documents it."""
    value = getattr(hybridc, name)
    home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
    section = next(title for title, packages in _SECTIONS.items() if home.startswith(packages))
    if inspect.ismodule(value):
        members = "".join(
            f".. auto{'class' if inspect.isclass(getattr(value, each)) else 'function'}:: hybridc.{name}::{each}\n"
            for each in value.__all__
        )
        return section, members
    if inspect.isclass(value) and issubclass(value, BaseException):
        return section, f".. autoexception:: hybridc.{name}\n"
    if inspect.isclass(value):
        options = (
            "   :members:\n   :inherited-members: Mapping, Sequence, module, tuple\n   :special-members: __call__\n"
        )
        return section, f".. autoclass:: hybridc.{name}\n{options}"
    if inspect.isroutine(value):
        return section, f".. autofunction:: hybridc.{name}\n"
    text = repr(value) if isinstance(value, float) else inspect.getdoc(value) or ""
    return section, f".. py:data:: hybridc.{name}\n\n{textwrap.indent(text, '   ')}\n"


def _fill_in(app: Sphinx, page: str, source: list[str]) -> None:
    """The reference lists every public name, and the site's contents are the pages that the README links to."""
    if page == "reference":
        entries = [_entry(name) for name in sorted(hybridc.__all__, key=str.lower)]
        for title in _SECTIONS:
            directives = "\n".join(text for section, text in entries if section == title)
            source[0] += f"\n## {title}\n\n```{{eval-rst}}\n{directives}```\n"
    elif page == "index":
        readme = (_DOCS.parent / "README.md").read_text(encoding="utf-8")
        linked = re.findall(r"\(docs/([\w-]+)\.md", readme.partition("## Manual")[2])
        pages = dict.fromkeys([*linked, *sorted(path.stem for path in _DOCS.glob("*.md") if path.stem != "index")])
        contents = "```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"
        source[0] = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](") + "\n" + contents


def _code_blocks(app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Docstrings fence their examples as Markdown does, which editors show well."""

    def block(match: re.Match[str]) -> str:
        return f"\n{match[1]}.. code-block:: python\n\n{textwrap.indent(match[2], '   ')}"

    lines[:] = re.sub(r"^( *)```\w*\n(.*?)^ *```", block, "\n".join(lines), flags=re.M | re.S).split("\n")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_in)
    app.connect("autodoc-process-docstring", _code_blocks, priority=400)  # before napoleon
