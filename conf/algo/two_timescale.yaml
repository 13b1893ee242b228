# Algorithm 1 with decaying steps whose ratio, actor to critic, goes to zero.
defaults:
  - single_timescale
  - _self_

name: two_timescale
schedule: decaying
actor_step: 0.01
critic_step: 0.002
cost_step: 0.02
actor_decay: 0.6
critic_decay: 0.4
decay_offset: 100_000 # so that the first steps are about as large as the paper's
