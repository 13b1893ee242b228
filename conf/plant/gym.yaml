# @package _global_
# A Gymnasium environment with a Box of actions. The cost is minus the reward, unless Q or R is given.
defaults:
  - override /algo: certainty_equivalence

samples: 20_000
plant:
  name: gym
  kind: gym
  id: null # as for gymnasium.make; module:ID imports the module first
  kwargs: {} # add one as +plant.kwargs.NAME=VALUE
  max_exploration: null # limit on self-scaled exploration; null is an eighth of the action range
  states: null # entries of the observation that are the state, as [y1,y3] or by key; null takes all
  outputs: null # in place of states: entries that are merely what is measured; y takes all
  nonlinear: true # false takes it as linear: no search for u0, more exploration, whole episodes
