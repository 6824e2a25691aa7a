name: east
cost: 0.0437*x^2 + 4.91*x
bounds: [0, 100]
coupling: {demand: 1}
