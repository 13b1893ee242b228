# @package _global_
# The first example of Zhou and Lu (JMLR 2023), with their method.
defaults:
  - override /plant: zhou_lu
  - override /algo: lstd_actor_critic

experiment: zhou_lu
samples: 2_500_000 # 125 iterations
num_seeds: 10
