name: north
cost: 0.0213*x^2 + 6.17*x
bounds: [0, 150]
coupling: {demand: 1}
