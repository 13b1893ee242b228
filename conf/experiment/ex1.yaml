# @package _global_
# Example 1 of the paper. Its settings for each baseline stand in paper/ex1_ALGO.yaml.
defaults:
  - override /plant: ex1
  - override /paper: ${plant}_${algo}

experiment: ex1
num_seeds: 10
