# @package _global_
# Where two coupled channels beat two independent ones
study: coupling
model: bundle
grid:
  N: [2, 3]
  channels: 2
  lam: log:0.1:1000:200
  mu_star: lin:0.005:0.6:120
outputs: [coupling_gain, throughput, throughput_uncoupled]
plot: {output: coupling_gain, x: lam, y: mu_star, col: N, guides: {mu_star: 0.25}}
