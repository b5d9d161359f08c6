"""Builds C into shared libraries, caches them and loads them."""

from .library import Library, load_library

__all__ = ["Library", "load_library"]
