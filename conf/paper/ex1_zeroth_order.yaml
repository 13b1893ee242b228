# @package _global_
samples: 200_000_000 # 1,000 updates
algo:
  rollouts: 5000
  length: 20
