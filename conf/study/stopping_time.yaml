# @package _global_
# Exits from an irreversible channel, and the best λ for each stopping time
study: stopping_time
model: irreversible
grid:
  lam: log:0.01:10:400
  t: log:1.01:1000:300
outputs: [exited_mean, exited_variance, lam_at_max_exited_mean]
plot: {output: exited_mean, x: lam, y: t}
