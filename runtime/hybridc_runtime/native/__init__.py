"""Builds C into shared libraries, caches them and loads them."""

from hybridc_runtime.native.library import Library, load_library
from hybridc_runtime.native.package import load_package  # every generated package imports this name

__all__ = ["Library", "load_library", "load_package"]
