"""Walls, wells and peaks within cells: finding them, integrating them, and the error they leave."""
