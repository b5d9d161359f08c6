"""Pictures of a mesh, for matplotlib and for notebooks."""
