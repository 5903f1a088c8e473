"""What the modes that are left out would add to each mean."""
