# Algorithm 1 of Chen, Duan and Zhao (IJCAI 2024), with the step sizes of their experiments.
name: single_timescale
_target_: torchlqr.algorithms.single_timescale.SingleTimescale

actor_step: 0.005 # alpha
critic_step: 0.01 # beta
cost_step: 0.1 # gamma
# horizon: step / sqrt(T), for T updates in all. constant: the step as given.
# decaying: step / (decay_offset + t)^decay, where the cost estimate decays as the critic does.
schedule: horizon
actor_decay: 0.5
critic_decay: 0.5
decay_offset: 1000
sigma: 1.0 # deviation of the exploration noise
critic_radius: 1.0e+6 # of the projection in line 8; the run says so if it binds
cost_radius: 1.0e+6 # of the projection in line 7
