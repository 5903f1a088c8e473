"""One run, from a case to its result. Start reading at `run.py`."""
