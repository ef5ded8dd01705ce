# @package _global_
# The λ and μ* that give the best throughput less a price for flushing
study: design
model: circular
grid:
  N: [2, 3, 5]
  price: log:1:100:48
optimize:
  objective: {throughput: 1, mu_star: -price}
  over:
    lam: [0.001, 100]
    mu_star: [1.0e-6, 1]
plot:
  - {output: objective, x: price, hue: N, scale: log}
  - {output: lam, x: price, hue: N, scale: log}
  - {output: mu_star, x: price, hue: N, scale: log}
