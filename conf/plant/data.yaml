# @package _global_
# A recorded log, CSV or NPZ. The cost is its cost column, unless Q or R is given.
defaults:
  - override /algo: certainty_equivalence

samples: null # all of the log
plant:
  name: data
  kind: data
  path: null
  states: null # column names, as [angle,rate]; null takes x1, x2, ...
  inputs: null # null takes u1, u2, ...
  episode: null # a column that changes between episodes; null takes `episode` if it is there
  cost: null # null takes `cost` if it is there
  decimal: null # point or comma; needed only with thousands separators
  encoding: null # needed only for column names in a code page other than Windows-1252
