name: ex1
source: Chen, Duan and Zhao, IJCAI 2024, Example 1
A:
  - [0, 1]
  - [1, 0]
B:
  - [0, 1]
  - [1, 0]
Q:
  - [9, 2]
  - [2, 1]
R:
  - [1, 2]
  - [2, 8]
D0: 1
K0:
  - [0.5, 0]
  - [0, 0.5]
