"""`expect` lines, baselines, and what changed between two versions of a spec."""
