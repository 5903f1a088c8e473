"""The sizes past which a case is refused, before anything is allocated."""

FILE_BYTES = 4_000_000
TERMS = 10_000
QUANTITIES = 1000
MODES_TEXT_BYTES = 500_000_000
PARAMETERS = 1000
