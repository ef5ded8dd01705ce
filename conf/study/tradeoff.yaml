# @package _global_
# The most throughput for each limit on blocking, and where that limit binds
study: tradeoff
model: circular
grid:
  N: [2, 3, 5]
  mu_star: 0.1
  limit: lin:0.02:0.98:49
optimize:
  objective: throughput
  over:
    lam: [0.001, 100]
  subject_to: [p_blocked <= limit]
outputs: [throughput, p_blocked]
plot:
  - {output: throughput, x: p_blocked, along: limit, hue: N, xscale: lin}
  - {output: objective, x: limit, hue: N, xscale: lin}
