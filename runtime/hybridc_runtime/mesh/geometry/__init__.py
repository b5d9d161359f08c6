"""Measures of cells and facets, searches among them, and their subdivision into simplices."""
