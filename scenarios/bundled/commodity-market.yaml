# Data: Table I of the CDPG paper (see docs/papers.md). A region's utility is the sum of its machines'.
format: 1
name: commodity-market
description: Nine machines in three regions share out a stock of 5
coupling:
  stock: {at_most: 5}
clusters:
  region1: {size: 1, coupling: {stock: 1}}
  region2: {size: 1, coupling: {stock: 1}}
  region3: {size: 1, coupling: {stock: 1}}
agents:
  m11: {cluster: region1, cost: 0.1*x^2 - 2.1*x, bounds: [0, 10.5]}
  m12: {cluster: region1, cost: 0.2*x^2 - 2.2*x, bounds: [0, 5.5]}
  m13: {cluster: region1, cost: 0.3*x^2 - 2*x, bounds: [0, 3.33]}
  m14: {cluster: region1, cost: 0.2*x^2 - 1.9*x, bounds: [0, 4.75]}
  m21: {cluster: region2, cost: 0.5*x^2 - 0.2*x, bounds: [0, 0.2]}
  m22: {cluster: region2, cost: 0.45*x^2 - 0.25*x, bounds: [0, 0.27]}
  m23: {cluster: region2, cost: 0.55*x^2 - 0.5*x, bounds: [0, 0.45]}
  m31: {cluster: region3, cost: 0.8*x^2 - 3.3*x, bounds: [0, 2.06]}
  m32: {cluster: region3, cost: 0.9*x^2 - 4.1*x, bounds: [0, 2.27]}
graph:
  edges:
    - [m11, m12]
    - [m12, m13]
    - [m13, m14]
    - [m14, m11]
    - [m14, m21]
    - [m21, m22]
    - [m22, m23]
    - [m23, m31]
    - [m31, m32]
    - [m32, m11]
algorithm: cdpg
