# Algorithm 2 of the paper: policy gradient from the costs of perturbed gains. Needs a simulator
# that can be put in any state. Rollouts start from x0 ~ N(0, I).
name: zeroth_order
_target_: torchlqr.algorithms.zeroth_order.ZerothOrder

rollouts: null # z, the directions in one update; null spreads the budget over `updates`
updates: 200
length: 20 # l, the steps of a rollout
radius: 0.1 # r, the size of a perturbation
actor_step: 0.01 # eta; it does not carry over between estimators, whose scales differ
estimator: forward # the paper's; one_point (Fazel et al.) or two_point (Malik et al.)
natural: true # false takes the plain gradient
process_noise: false # the rollouts of one direction share their noise
