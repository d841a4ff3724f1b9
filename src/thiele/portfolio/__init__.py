"""Valuing a book of policies: reading it, sharing the work between like policies, and writing the results."""
