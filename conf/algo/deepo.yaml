# Data-enabled policy optimisation (Zhao, Dörfler, Chiuso and You): one projected gradient step
# for each sample. It reads Q and R. The step depends on the plant's units and noise.
name: deepo
_target_: torchlqr.algorithms.deepo.DeePO

actor_step: 0.01 # eta
sigma: 1.0 # deviation of the exploration noise
warm_up: 4 # times states + inputs: the samples under K0 before the first step
