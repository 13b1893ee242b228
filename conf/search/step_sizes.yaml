# @package _global_
# Optuna searches Algorithm 1's three step sizes for the lowest mean cost gap.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      algo.actor_step: tag(log, interval(0.001, 0.3))
      algo.critic_step: tag(log, interval(0.003, 0.3))
      algo.cost_step: tag(log, interval(0.03, 3.0))
