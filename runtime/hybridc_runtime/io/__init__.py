"""Files of plain arrays: points, ragged cells, tags and values. Nothing here knows a mesh or a field."""
