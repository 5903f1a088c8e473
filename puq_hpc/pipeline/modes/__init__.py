"""The field's modes on a case's meshes. Start reading at `expansion.py`."""
