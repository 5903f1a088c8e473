"""The random coefficient on plain arrays: its models, bounds, moments and expansions."""
