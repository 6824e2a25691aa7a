# Data: Table I of the DDPG paper (see docs/papers.md).
format: 1
name: electricity-market
description: Two utility companies and three users balance supply and demand
coupling:
  balance: {equals: 0}
agents:
  uc1:   {cost: 0.0031*x^2 + 8.71*x,  bounds: [0, 150],    coupling: {balance: 1}}
  uc2:   {cost: 0.0074*x^2 + 3.53*x,  bounds: [0, 150],    coupling: {balance: 1}}
  user1: {cost: 0.0935*x^2 - 17.17*x, bounds: [0, 91.79],  coupling: {balance: -1}}
  user2: {cost: 0.0417*x^2 - 12.28*x, bounds: [0, 147.29], coupling: {balance: -1}}
  user3: {cost: 0.1007*x^2 - 18.42*x, bounds: [0, 91.41],  coupling: {balance: -1}}
graph:
  edges: [[uc1, uc2], [uc1, user1], [uc2, user1], [user1, user2], [user2, user3]]
algorithm: ddpg
