# @package _global_
samples: 2_000_000_000 # 1,000 updates
algo:
  rollouts: 20000
  length: 50
