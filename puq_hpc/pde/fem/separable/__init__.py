"""Data that are sums of factors of the parameters times functions of position."""
