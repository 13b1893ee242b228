name: zhou_lu
source: Zhou and Lu, JMLR 2023, first example, as in MoZhou1995/ActorCriticLQR
A:
  - [0.5, 0]
  - [0, 0.5]
B:
  - [0.2, 0, 0.1]
  - [0, 0.2, 0.1]
Q: [1, 0.8]
R: [1, 1, 0.5]
D0: 1
K0: 0
