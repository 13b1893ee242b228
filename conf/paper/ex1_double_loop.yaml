# @package _global_
samples: 50_000_000 # 100 updates
algo:
  inner_steps: 500_000
