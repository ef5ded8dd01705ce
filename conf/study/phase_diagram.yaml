# @package _global_
# Where j has a maximum in time, in intensity, in both or in neither
study: phase_diagram
model: circular
grid:
  N: [2, 3, 5, 10]
  lam: log:0.01:100:256
  mu_star: lin:0.004:1.024:256
outputs:
  - phase
  - lam_at_max_throughput
  - max_throughput_over_lam
  - steady_regime
  - r_critical_local
  - r_critical_global
plot: {output: phase, x: lam, y: mu_star, col: N}
