defaults:
  - _self_
  - algo: single_timescale
  - plant: ex2
  - optional paper: null # an experiment points this at its settings for the plant and algorithm
  - override hydra/help: torchlqr
  - override hydra/job_logging: none

# Every plant takes these keys. A matrix is a list of rows; Q, R and D0 may be a diagonal or a scalar.
plant:
  name: custom
  kind: matrices
  A: null
  B: null
  Q: null # the cost is x'Qx + u'Ru + 2x'Nu
  R: null
  N: null
  D0: null # covariance of the process noise
  K0: null # a stabilising gain to start from; null finds one from samples
  dt: null # if set, A and B are continuous and are discretised by zero-order hold
  discrete: null # true: A and B are discrete, and dt is their sample time; false: they are continuous
  max_error: null # Bryson's rule in place of Q: the largest tolerable error of each measured signal
  max_effort: null # and in place of R, the largest tolerable move of each input
  y0: null # the operating point; a log's comes from the data
  u0: null
  u_min: null # limits of the inputs
  u_max: null
  u_rate: null # the most that each input may change in a second; in a sample, without dt
  max_sensitivity: auto # bound on the sensitivity's peak; null for none. auto: 1.6, but see docs/controller.md
  track: null # measured signals that follow a reference with no steady error, as [x1]
  change_at: null # a known plant changes after this many samples; the result is judged on the new one
  changed_A: null # its discrete A from then on; a number multiplies the old one
  changed_B: null

experiment: null # the name that +experiment= sets
samples: 1_000_000 # plant transitions for each seed, burn-in and rollouts included
seed: 0 # the run has the seeds from seed to seed + num_seeds - 1
num_seeds: 1
sampler: auto # stationary, burn_in or trajectory; auto takes the algorithm's preference
burn_in: 10 # steps before each sample with sampler=burn_in
engine: auto # torch or fused; auto takes fused where it can serve
device: cpu # cpu, cuda, cuda:N or auto
dtype: float64 # or float32
threads: null # of the fused engine; null takes OMP_NUM_THREADS, or else all cores
measurements: 120 # points on each curve
evaluation_samples: 5000 # steps that test each gain on a simulator, outside the budget
checkpoint_seconds: 60
resume: null # a run's folder, to go on with that run

hydra:
  job:
    name: train
    chdir: false
    config:
      override_dirname:
        item_sep: ","
  # The run stores its own settings, and Hydra must not write into a folder that is then refused.
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_${hydra:runtime.choices.plant}_${hydra:runtime.choices.algo}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_sweep
    subdir: ${hydra.job.num}_${folder_name:${hydra.job.override_dirname}}
  callbacks:
    sweep:
      _target_: torchlqr.cli.sweeps.SweepCallback
