# @package _global_
# Tries the Slurm route on this machine. It starts all jobs at once, so keep the sweep small.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1
hydra:
  mode: MULTIRUN
