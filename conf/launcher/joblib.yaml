# @package _global_
# A sweep's jobs side by side on this machine: one process for each core, one thread in each.
defaults:
  - override /hydra/launcher: joblib

threads: 1
hydra:
  mode: MULTIRUN
  launcher:
    n_jobs: -1
