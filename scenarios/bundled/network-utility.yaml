# Data: section VII-A of the primal-dual subgradient paper (see docs/papers.md).
format: 1
name: network-utility
description: Five sources share one link of capacity 5
shared:
  size: 5
  constraints: ["sum(x) <= 5"]
agents:
  source1: {cost: "-sqrt(x[0])", bounds: [0.5, 5.5]}
  source2: {cost: "-sqrt(x[1])", bounds: [0.55, 5.25]}
  source3: {cost: "-sqrt(x[2])", bounds: [0.5, 6]}
  source4: {cost: "-sqrt(x[3])", bounds: [0.5, 5]}
  source5: {cost: "-sqrt(x[4])", bounds: [0.525, 5.75]}
graph: {kind: ring}
# With the paper's step 1/t, x keeps circling the optimum. So it runs as long as in the paper, and claims only the
# distance that x stays within.
algorithm: {name: dlpds, step: 1, decay: 1, min_steps: 10000}
stop: {tolerance: 0.05}
