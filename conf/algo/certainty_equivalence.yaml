# Least squares for the plant and its weights, then the Riccati equation. It estimates a model.
name: certainty_equivalence
_target_: torchlqr.algorithms.certainty_equivalence.CertaintyEquivalence

sigma: null # deviation of the exploration noise; null starts at 1 and rises until inputs show
