"""Meshes made from nothing, or from another mesh."""
