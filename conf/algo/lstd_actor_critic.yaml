# The actor-critic of Zhou and Lu (JMLR 2023), with their settings. Needs a simulator that can be
# put in any state. An iteration takes chains * (chain_length + next_samples) samples.
name: lstd_actor_critic
_target_: torchlqr.algorithms.lstd_actor_critic.LSTDActorCritic

chains: 100
chain_length: 100 # steps from x = 0 to a nearly stationary state
next_samples: 100 # N1, the independent next pairs of each chain's last one
actor_step: 4.0 # both steps are divided by T, the number of iterations in the budget
critic_step: 4.0
least_horizon: 50 # a smaller T counts as this, because the steps would be too large
early_boost: 3.0 # multiplies both steps in the first half of the run
sigma: 1.0 # deviation of the exploration noise
