# @package _global_
# Halfway, the actuators lose 60% of their effect. With algo.memory=null nothing is forgotten.
defaults:
  - override /plant: uav
  - override /algo: recursive
  - override /paper: changing_plant_${algo}

experiment: changing_plant
samples: 10_000
num_seeds: 10
measurements: 500
plant:
  change_at: 5000
  changed_B: 0.4
