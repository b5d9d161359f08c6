"""A reader for each format, and the parsing that they share. Each returns `Elements`."""
