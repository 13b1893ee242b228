# One sample a step, one timescale, one trajectory and no model, like Algorithm 1. All scales come
# from the data, so these settings have no units and suit every plant.
name: preconditioned
_target_: torchlqr.algorithms.preconditioned.Preconditioned

critic_step: 0.4 # divided by (states + inputs)^2; it then decays as 1 / sqrt(t)
actor_ratio: 0.05 # the actor's step over the critic's
exploration: 4.0 # what the exploration noise costs, as a multiple of the cost without it
warm_up: 30 # periods in which only the critic and the exploration adapt
max_slowness: 50 # the most that a slow loop may stretch the periods; 1 treats all loops alike
max_lag: 4.0 # in the warm-up, the most that the state's covariance may exceed the last period's
