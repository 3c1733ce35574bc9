# The TDOA example of the UTMOST paper: each sensor's own range error, in m².
version: 1
model: tdoa
cov:
  - [0.18, 0, 0, 0, 0, 0]
  - [0, 0.02, 0, 0, 0, 0]
  - [0, 0, 0.46, 0, 0, 0]
  - [0, 0, 0, 0.72, 0, 0]
  - [0, 0, 0, 0, 0.42, 0]
  - [0, 0, 0, 0, 0, 0.49]
