# @package _global_
# A plant with Gaussian A and B.
defaults:
  - override /algo: certainty_equivalence

plant:
  name: random
  kind: random
  states: 4
  inputs: 2
  spectral_radius: 0.9 # of A
  seed: 0 # of the plant, apart from the run's seeds
  Q: 1
  R: 1
