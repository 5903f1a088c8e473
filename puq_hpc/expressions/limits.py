"""The sizes past which an expression is refused."""

EXPRESSION_LENGTH = 10_000  # characters
EXPRESSION_DEPTH = 60  # of brackets, calls, powers, signs and constants within each other
SEQUENCE = 10_000_000  # values of an expression in j alone
