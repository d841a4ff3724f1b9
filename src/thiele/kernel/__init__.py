"""Compiling a projection to machine code, which then values a book many policies at a time."""
