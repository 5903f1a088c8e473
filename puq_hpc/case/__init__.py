"""The schema of a case, from its tables to validated records."""
