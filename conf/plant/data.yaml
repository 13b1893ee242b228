# @package _global_
# A recorded log. The cost is its cost column, unless Q or R is given. plant.dt is its sample time.
defaults:
  - override /algo: certainty_equivalence

samples: null # all of the log
plant:
  name: data
  kind: data
  path: null # a file, or several of one plant as [a.csv,b.csv]
  states: null # columns that are the whole state, as [angle,rate]; null takes x1, x2, ...
  outputs: null # in place of states: columns that are merely what is measured
  inputs: null # null takes u1, u2, ...
  disturbances: null # measured columns that act on the plant and cannot be commanded
  control_dt: null # the controller's sample time, a multiple of the log's; null takes the log's
  time: null # null finds it by its name; false ignores it
  angles: null # columns that wrap round
  order: null # of the model for outputs, without the delay; null finds it
  delay: null # samples by which each input acts late; null finds them
  episode: null # a column that changes between episodes; null takes `episode` if it is there
  cost: null # null takes `cost` if it is there
  decimal: null # point or comma; needed only with thousands separators
  encoding: null # needed only for column names in a code page other than Windows-1252
