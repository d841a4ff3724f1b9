"""Names, types, cycles and the state space: from a syntax tree to a checked Program."""
