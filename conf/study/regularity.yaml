# @package _global_
# From `circular` towards `fixed_time`: transits of 1, 2, 4 and 8 stages
study: regularity
model: gamma_time
grid:
  N: [2, 3, 4, 5]
  mu_star: 0.1
  transit_shape: [1, 2, 4, 8]
  lam: log:0.1:30:96
outputs: [throughput]
plot: {output: throughput, x: lam, hue: transit_shape, col: N}
