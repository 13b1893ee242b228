name: not_controllable
source: The riiswa/linquax repository
A:
  - [-2, 0, 1.1]
  - [1.5, 0.9, 1.3]
  - [0, 0, 0.5]
B:
  - [1, 0]
  - [0, 1]
  - [0, 0]
Q: 1
R: 1
D0: 1
K0:
  - [-1.4879, 0.0192, 0.7351]
  - [0.1103, 0.0918, 0.2808]
