# @package _global_
# A plant from a YAML, JSON, NPZ or MAT file. plant.A, plant.B, ... take a value or a variable's name.
defaults:
  - override /algo: certainty_equivalence

plant:
  name: file
  kind: file
  path: null
