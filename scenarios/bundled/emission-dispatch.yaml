# Data: Table II of the CDPG paper (see docs/papers.md). Emissions are priced at fuel cost / emissions at full output.
format: 1
name: emission-dispatch
description: Three generators weigh fuel cost against SO2 and NOx to meet a demand of 5
coupling:
  demand: {equals: 5}
clusters:
  genco1: {size: 1, coupling: {demand: 1}}
  genco2: {size: 1, coupling: {demand: 1}}
  genco3: {size: 1, coupling: {demand: 1}}
agents:
  fuel1: {cluster: genco1, cost: 0.5*(100*x^2 + 200*x), bounds: [0.05, 5]}
  so2-1: {cluster: genco1, cost: 0.5*25.973878*(6.49*x^2 - 2*x), bounds: [0.05, 5]}
  nox1: {cluster: genco1, cost: 0.5*25.973878*(0.255*exp(0.012*x) - 3.554*x), bounds: [0.05, 5]}
  fuel2: {cluster: genco2, cost: 0.5*(120*x^2 + 150*x), bounds: [0.05, 10]}
  so2-2: {cluster: genco2, cost: 0.5*27.349423*(5.638*x^2 - 3*x), bounds: [0.05, 10]}
  nox2: {cluster: genco2, cost: 0.5*27.349423*(0.25*exp(0.012*x) - 4.047*x), bounds: [0.05, 10]}
  fuel3: {cluster: genco3, cost: 0.5*(40*x^2 + 180*x), bounds: [0.05, 10]}
  so2-3: {cluster: genco3, cost: 0.5*14.217515*(4.586*x^2 - 2*x), bounds: [0.05, 10]}
  nox3: {cluster: genco3, cost: 0.5*14.217515*(0.255*exp(0.012*x) - 3.094*x), bounds: [0.05, 10]}
graph:
  edges:
    - [fuel1, so2-1]
    - [so2-1, nox1]
    - [nox1, fuel2]
    - [fuel2, so2-2]
    - [so2-2, nox2]
    - [nox2, fuel3]
    - [fuel3, so2-3]
    - [so2-3, nox3]
    - [nox3, fuel1]
algorithm: cdpg
