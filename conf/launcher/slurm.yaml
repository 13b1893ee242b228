# @package _global_
# A sweep as a Slurm job array. A job that is pre-empted or times out saves its state, is queued
# again, and goes on from its checkpoint. Add your cluster's hydra.launcher.partition=NAME.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  launcher:
    cpus_per_task: 2
    mem_gb: 4
    timeout_min: 60
    signal_delay_s: 60
    max_num_timeout: 100
