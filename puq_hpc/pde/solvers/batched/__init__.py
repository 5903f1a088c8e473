"""The default solver: sixteen samples at a time, one to a vector lane."""
