# @package _global_
# The peak of j(t) for several capacities on one curve, and the phases against the load λ / N
study: scaling
model: circular
define:
  lam: rho * N
  width: sqrt(N * log(N))
  scaled_peak: (max_throughput_over_t(lam=N + excess * width, mu_star=0.01) - N) / width
grid:
  N: [10, 20, 40]
  excess: lin:-1.8:3:97
  rho: log:0.1:10:64
  mu_star: log:0.01:1:48
outputs: [scaled_peak, phase]
plot:
  - {output: scaled_peak, x: excess, hue: N}
  - {output: phase, x: rho, y: mu_star, col: N}
