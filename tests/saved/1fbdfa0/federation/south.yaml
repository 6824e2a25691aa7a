name: south
cost: 0.0119*x^2 + 7.73*x
bounds: [0, 120]
coupling: {demand: 1}
