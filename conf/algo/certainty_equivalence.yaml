# Least squares for the plant, then the Riccati equation. It estimates a model.
name: certainty_equivalence
_target_: torchlqr.algorithms.certainty_equivalence.CertaintyEquivalence

sigma: null # deviation of the exploration noise; null starts at 1 and rises until inputs show
weights: given # reads Q and R where they were given; fitted finds them from the observed costs
epochs: growing # by a fifth; doubling fits at 4d, 8d, ... samples and explores with sigma * t^-1/4
tolerance: 0.02 # exploration also rises while the fit leaves this share of the cost uncertain
