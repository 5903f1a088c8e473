"""Files of lattices and nets."""
