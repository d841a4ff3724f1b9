"""The typed form of a contract: what the checker gives, and all that the later stages read."""
