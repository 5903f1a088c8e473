"""The sizes past which a case is refused, before anything is allocated."""

FILE_BYTES = 4_000_000
EXPRESSION_LENGTH = 10_000  # characters
EXPRESSION_DEPTH = 60  # of brackets, calls, powers, signs and constants within each other
TERMS = 10_000
SHIFTS = 10_000
REFINEMENTS = 20
QUADRATURE_DEGREE = 100
QUANTITIES = 1000
MODES_TEXT_BYTES = 500_000_000
SEQUENCE = 10_000_000  # values of an expression in j alone
