# @package _global_
# When a channel first blocks, and how many particles have got through by then
study: blockage
model: circular
grid:
  N: [3, 4, 5, 6]
  lam: 2
  t: log:0.05:1000:200
  particles: int:0:120
outputs: [survival, burst_pmf, time_to_block, time_to_block_variance, burst_mean]
plot:
  - {output: survival, x: t, hue: N, scale: lin}
  - {output: burst_pmf, x: particles, hue: N, at: {particles: 0..30}, scale: log}
