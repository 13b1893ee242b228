name: large_transient
source: Dean et al. 2018, as in modestyachts/robust-adaptive-lqr
A:
  - [2, 0, 0]
  - [4, 2, 0]
  - [0, 4, 2]
B:
  - [1, 0, 0]
  - [0, 1, 0]
  - [0, 0, 1]
Q: 10
R: 1
D0: 1
K0:
  - [2.3246, 0.2244, -0.032]
  - [3.0058, 2.0561, 0.3487]
  - [0.6654, 0.6546, 0.1529]
