# The set-up of the push-sum paper (see docs/papers.md), with data of our own since it prints none.
format: 1
name: directed-dispatch
description: Four generators on a directed graph meet a demand of 200
shared:
  size: 4
  bounds: [0, null]
  constraints: ["sum(x) == 200"]
agents:
  g1: {cost: "0.04*x[0]^2 + 2*x[0]", constraints: ["10 <= x[0] <= 60"]}
  g2: {cost: "0.03*x[1]^2 + 3*x[1]", constraints: ["10 <= x[1] <= 90"]}
  g3: {cost: "0.035*x[2]^2 + 4*x[2]", constraints: ["10 <= x[2] <= 70"]}
  g4: {cost: "0.05*x[3]^2 + 3.5*x[3]", constraints: ["10 <= x[3] <= 50"]}
graph:
  directed: true
  edges: [[g1, g2], [g2, g3], [g3, g4], [g4, g1], [g1, g3]]
algorithm: {name: push-sum, step: 15, decay: 0.6}
