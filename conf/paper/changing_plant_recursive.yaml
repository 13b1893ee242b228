# @package _global_
algo:
  memory: 1000
