"""Assembly at quadrature points: of mapped domains, and of expressions that do not separate."""
