# Algorithm 3 of the paper: the double-loop natural actor-critic of Yang et al. (2019).
name: double_loop
_target_: torchlqr.algorithms.double_loop.DoubleLoop

inner_steps: null # T, the samples of one inner loop; null spreads the budget over `updates`
updates: 20
actor_step: 0.05 # eta
critic_step: 0.01 # inner step t has the size critic_step / sqrt(1 + t)
sigma: 0.2 # deviation of the exploration noise
# Where an inner loop starts. last: where the one before ended, primal and dual. average: from that
# one's averaged critic. none: from zero.
carry_critic: last
primal_radius: 1.0e+6 # of the projection of the critic; the run says so if it binds
dual_radius: 10.0 # the dual variable's target is zero, so this projection only damps it
