name: inverted_pendulum
source: The riiswa/linquax repository
A:
  - [1, 0.1, 0, 0]
  - [0, 1, 0.0981, 0]
  - [0, 0, 1, 0.1]
  - [0, 0, 2.1582, 1]
B:
  - [0]
  - [0.1]
  - [0]
  - [0.2]
Q: [1, 1, 1, 0]
R: 1
D0: 1
K0:
  - [-0.121, -0.5136, 20.6402, 4.4651]
