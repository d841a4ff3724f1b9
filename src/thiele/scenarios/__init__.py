"""Economic scenarios come from a file or from a generator, and this package reads and draws them."""
