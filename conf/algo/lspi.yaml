# Least-squares policy iteration (Krauth, Tu and Recht 2019), on samples taken under K0.
name: lspi
_target_: torchlqr.algorithms.lspi.LSPI

version: 1 # 1 uses all samples in each iteration; 2 splits the budget between the iterations
iterations: 15
sigma: 10.0 # deviation of the exploration noise; at 1, slow or unstable plants often fail
known_noise: false # true uses the noise covariance, as the authors do; false fits the average cost
