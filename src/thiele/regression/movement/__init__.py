"""This package explains why the totals of a book moved from one valuation to the next."""
