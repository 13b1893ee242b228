# @package _global_
# Our choice, as the paper does not run this method. Zhou and Lu's steps of 4 / T are stable here
# only if T is large, so an iteration takes fewer samples than theirs.
algo:
  chains: 10
  chain_length: 20
  next_samples: 20
