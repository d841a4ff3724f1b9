"""Projections in which hazards or payments depend on the time in a state: a semi-Markov model, solved stay by stay."""
