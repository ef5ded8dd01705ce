"""Continuous-time Markov chains in batches. Nothing here knows any one model."""
