# @package _global_
# Example 2 of the paper. Its settings for each baseline stand in paper/ex2_ALGO.yaml.
defaults:
  - override /plant: ex2
  - override /paper: ${plant}_${algo}

experiment: ex2
num_seeds: 10
