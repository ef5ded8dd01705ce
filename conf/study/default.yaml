# @package _global_
# Throughput and dj/dλ over (N, λ, μ*, t), with the phase diagram
study: default
model: circular
grid:
  N: [2, 3, 10]
  lam: log:0.01:100:201
  mu_star: lin:0.005:1:200
  t: lin:0:20:101
outputs: [throughput, dthroughput_dlam, phase]
plot:
  - {output: phase, x: lam, y: mu_star, col: N}
  - {output: throughput, x: t, hue: lam, col: N, at: {mu_star: 0.1, lam: [0.3, 1, 3, 10]}}
