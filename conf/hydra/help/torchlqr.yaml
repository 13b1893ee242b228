app_name: torchlqr
header: ""
footer: ""
template: |-
  torchlqr learns a linear-quadratic regulator from samples.

  Usage: python -m torchlqr.train [KEY=VALUE ...]

  The paper's experiments (Chen, Duan and Zhao, IJCAI 2024)
    +experiment=ex2                          Algorithm 1 on Example 2: 1e6 samples, 10 seeds
    +experiment=ex1 algo=double_loop         a baseline, with the paper's settings for it

  Your own plant, with nothing to tune
    plant=file plant.path=plant.mat          YAML, JSON, NPZ or MAT; plant.dt=0.1 if continuous
    plant=gym plant.id=ID plant.Q=1 plant.R=1    a Gymnasium simulator
    plant=data plant.path=log.csv plant.outputs=[angle] plant.inputs=[volts]    a log
    plant.track=angle plant.u_min=-6 plant.u_max=6    follow a set point, within limits

  Sweeps and long runs
    -m algo.actor_step=0.001,0.005           a run for each value; add +launcher=joblib for cores
    resume=outputs/RUN                       go on with a stopped run; samples=MORE extends one

  Keys
    samples=1e6             budget for each seed; one sample is one transition of the plant
    seed=0 num_seeds=1      the seeds from seed to seed + num_seeds - 1
    sampler=auto            stationary, burn_in (with burn_in=10 steps) or trajectory
    engine=auto             fused (compiled, CPU) or torch (readable, any device)
    device=cpu              cuda or auto
    dtype=float64           float32
    threads=N               of the fused engine; all cores by default
    checkpoint_seconds=60   time between checkpoints
    plant.Q=[[2,0],[0,1]]   also A, B, R, N, D0, K0: a matrix, a scalar or a name in the file
    plant.max_error=0.1     with plant.max_effort: Bryson's rule, in place of Q and R
    plant.max_sensitivity=1.6   how robust the loop must be: 1.3 is gentle, 2 bold, null no bound
    plant.u_rate=50         the most that an input may change in a second
    plant.control_dt=0.1    run slower than the log
    plant.disturbances=[outdoor]   measured columns of a log to feed forward
    plant.y0=[1,0]          the operating point, with plant.u0
    algo.KEY=VALUE          to list a method's keys: algo=NAME --cfg job --package algo
    hydra.run.dir=DIR       the run's folder; a new one under outputs/ by default

  Choices, as algo=NAME, plant=NAME, +experiment=NAME and +launcher=NAME
  $APP_CONFIG_GROUPS
  A run ends in a verdict: trusted, doubtful or rejected. For your own plant, open the report.html in
  its folder. Next:
    tensorboard --logdir outputs             watch the curves
    python -m torchlqr.report DIR...         figures and a table
    python -m torchlqr.export RUN            the controller as C and JSON, and its gain
    python -m torchlqr.reproduce             the whole paper
