"""Point sets, and their random shifts."""
