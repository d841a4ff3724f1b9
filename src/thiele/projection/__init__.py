"""A contract as a Markov chain over a grid of dates, and the backward and forward passes over that chain."""
