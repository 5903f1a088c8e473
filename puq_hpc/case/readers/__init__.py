"""The readers of the single tables, which check what joins several keys."""
