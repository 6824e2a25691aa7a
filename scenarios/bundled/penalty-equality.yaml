# Data: section VII-B of the primal-dual subgradient paper (see docs/papers.md).
format: 1
name: penalty-equality
description: Five agents agree on a point whose entries sum to 5
shared:
  size: 5
  bounds: [-5, 5]
  constraints: ["sum(x) == 5"]
agents:
  a1: {cost: "sum_squares(x - [5, 2.5, 5, -2.5, -5])/5"}
  a2: {cost: "sum_squares(x - [2.5, 5, -2.5, -5, 5])/5"}
  a3: {cost: "sum_squares(x - [5, -2.5, -5, 5, 2.5])/5"}
  a4: {cost: "sum_squares(x - [-2.5, -5, 5, 2.5, 5])/5"}
  a5: {cost: "sum_squares(x - [-5, 5, 2.5, 5, -2.5])/5"}
graph: {kind: ring}
algorithm: {name: dppds, step: 1, decay: 1}
stop: {tolerance: 0.002}
