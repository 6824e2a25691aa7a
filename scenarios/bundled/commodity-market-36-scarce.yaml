# Data: Table 2 of the Asyn-DDPG paper (see docs/papers.md). A region's utility is the mean of its machines',
# and each machine's upper bound is where its own utility peaks.
format: 1
name: commodity-market-36-scarce
description: The same with a stock of 4, which runs out
coupling:
  stock: {at_most: 4}
clusters:
  region1: {size: 1, coupling: {stock: 1}}
  region2: {size: 1, coupling: {stock: 1}}
  region3: {size: 1, coupling: {stock: 1}}
  region4: {size: 1, coupling: {stock: 1}}
  region5: {size: 1, coupling: {stock: 1}}
agents:
  m11: {cluster: region1, cost: (0.8*x^2 - 3.5*x)/6, bounds: [0, 2.1875]}
  m12: {cluster: region1, cost: (0.6*x^2 - 3.2*x)/6, bounds: [0, 2.666666666667]}
  m13: {cluster: region1, cost: (0.7*x^2 - 3.1*x)/6, bounds: [0, 2.214285714286]}
  m14: {cluster: region1, cost: (0.9*x^2 - 3.4*x)/6, bounds: [0, 1.888888888889]}
  m15: {cluster: region1, cost: (1.0*x^2 - 3.6*x)/6, bounds: [0, 1.8]}
  m16: {cluster: region1, cost: (0.7*x^2 - 3.3*x)/6, bounds: [0, 2.357142857143]}
  m21: {cluster: region2, cost: (1.4*x^2 - 2.7*x)/7, bounds: [0, 0.964285714286]}
  m22: {cluster: region2, cost: (1.5*x^2 - 2.8*x)/7, bounds: [0, 0.933333333333]}
  m23: {cluster: region2, cost: (1.2*x^2 - 2.6*x)/7, bounds: [0, 1.083333333333]}
  m24: {cluster: region2, cost: (1.6*x^2 - 2.8*x)/7, bounds: [0, 0.875]}
  m25: {cluster: region2, cost: (1.8*x^2 - 2.9*x)/7, bounds: [0, 0.805555555556]}
  m26: {cluster: region2, cost: (1.9*x^2 - 3.0*x)/7, bounds: [0, 0.789473684211]}
  m27: {cluster: region2, cost: (1.5*x^2 - 2.7*x)/7, bounds: [0, 0.9]}
  m31: {cluster: region3, cost: (0.9*x^2 - 4.1*x)/9, bounds: [0, 2.277777777778]}
  m32: {cluster: region3, cost: (1.2*x^2 - 4.2*x)/9, bounds: [0, 1.75]}
  m33: {cluster: region3, cost: (1.5*x^2 - 4.3*x)/9, bounds: [0, 1.433333333333]}
  m34: {cluster: region3, cost: (1.6*x^2 - 4.2*x)/9, bounds: [0, 1.3125]}
  m35: {cluster: region3, cost: (0.8*x^2 - 4.5*x)/9, bounds: [0, 2.8125]}
  m36: {cluster: region3, cost: (1.0*x^2 - 4.4*x)/9, bounds: [0, 2.2]}
  m37: {cluster: region3, cost: (2.2*x^2 - 4.7*x)/9, bounds: [0, 1.068181818182]}
  m38: {cluster: region3, cost: (2.5*x^2 - 4.1*x)/9, bounds: [0, 0.82]}
  m39: {cluster: region3, cost: (1.7*x^2 - 4.2*x)/9, bounds: [0, 1.235294117647]}
  m41: {cluster: region4, cost: (0.5*x^2 - 1.7*x)/7, bounds: [0, 1.7]}
  m42: {cluster: region4, cost: (0.6*x^2 - 1.8*x)/7, bounds: [0, 1.5]}
  m43: {cluster: region4, cost: (0.7*x^2 - 1.6*x)/7, bounds: [0, 1.142857142857]}
  m44: {cluster: region4, cost: (0.6*x^2 - 1.9*x)/7, bounds: [0, 1.583333333333]}
  m45: {cluster: region4, cost: (0.5*x^2 - 2.0*x)/7, bounds: [0, 2.0]}
  m46: {cluster: region4, cost: (0.8*x^2 - 1.8*x)/7, bounds: [0, 1.125]}
  m47: {cluster: region4, cost: (0.9*x^2 - 1.5*x)/7, bounds: [0, 0.833333333333]}
  m51: {cluster: region5, cost: (1.2*x^2 - 2.2*x)/7, bounds: [0, 0.916666666667]}
  m52: {cluster: region5, cost: (1.1*x^2 - 2.3*x)/7, bounds: [0, 1.045454545455]}
  m53: {cluster: region5, cost: (1.3*x^2 - 1.4*x)/7, bounds: [0, 0.538461538462]}
  m54: {cluster: region5, cost: (0.9*x^2 - 2.1*x)/7, bounds: [0, 1.166666666667]}
  m55: {cluster: region5, cost: (1.0*x^2 - 1.9*x)/7, bounds: [0, 0.95]}
  m56: {cluster: region5, cost: (1.2*x^2 - 2.5*x)/7, bounds: [0, 1.041666666667]}
  m57: {cluster: region5, cost: (1.1*x^2 - 2.4*x)/7, bounds: [0, 1.090909090909]}
graph:
  edges:
    - [m11, m12]
    - [m12, m13]
    - [m13, m14]
    - [m14, m15]
    - [m15, m16]
    - [m16, m11]
    - [m16, m21]
    - [m21, m22]
    - [m22, m23]
    - [m23, m24]
    - [m24, m25]
    - [m25, m26]
    - [m26, m27]
    - [m27, m21]
    - [m27, m31]
    - [m31, m32]
    - [m32, m33]
    - [m33, m34]
    - [m34, m35]
    - [m35, m36]
    - [m36, m37]
    - [m37, m38]
    - [m38, m39]
    - [m39, m31]
    - [m39, m41]
    - [m41, m42]
    - [m42, m43]
    - [m43, m44]
    - [m44, m45]
    - [m45, m46]
    - [m46, m47]
    - [m47, m41]
    - [m47, m51]
    - [m51, m52]
    - [m52, m53]
    - [m53, m54]
    - [m54, m55]
    - [m55, m56]
    - [m56, m57]
    - [m57, m51]
    - [m57, m11]
network:
  delay: {uniform: [0, 10], unit: steps}
algorithm: asyn-ddpg
seed: 1
