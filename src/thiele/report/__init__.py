"""Results laid out for the terminal, JSON, HTML and Excel."""
