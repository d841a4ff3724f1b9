"""The checker: it reads syntax trees, resolves every name, and gives the typed form or a list of mistakes."""
