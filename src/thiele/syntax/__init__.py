"""Text to a frozen, typed tree with source spans."""
