name: laplacian
source: Dean et al., Q = 0.001 I, as in jucaleb4/online-lqr
A:
  - [1.01, 0.01, 0]
  - [0.01, 1.01, 0.01]
  - [0, 0.01, 1.01]
B:
  - [1, 0, 0]
  - [0, 1, 0]
  - [0, 0, 1]
Q: 0.001
R: 1
D0: 1
K0:
  - [1, 0, 0]
  - [0, 1, 0]
  - [0, 0, 1]
