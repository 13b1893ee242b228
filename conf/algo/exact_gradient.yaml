# Policy gradient from the true model (Fazel et al. 2018). It draws no samples.
name: exact_gradient
_target_: torchlqr.algorithms.exact_gradient.ExactGradient

direction: gauss_newton # or natural, or plain
# null: 1 for gauss_newton, which is policy iteration; 1 / |R + B'PB| for natural; a line search
# for plain.
actor_step: null
iterations: 100
