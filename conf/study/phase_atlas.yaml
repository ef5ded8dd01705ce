# @package _global_
# The phase diagram at 512 × 512, for capacities from 2 to 100
study: phase_atlas
model: circular
grid:
  N: [2, 3, 10, 30, 100]
  lam: log:0.01:1000:512
  mu_star: lin:0.002:1.024:512
outputs: [phase, lam_at_max_throughput]
plot: {output: phase, x: lam, y: mu_star, col: N}
