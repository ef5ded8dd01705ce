# @package _global_
# The clogging diagram: with power-law blockages, the flow dies away for good where α ≤ 2
study: clogging
model: power_law
grid:
  N: 3
  tau_b: 1
  lam: log:0.1:10:64
  alpha: lin:1.02:4:150
  t: [10, 1000, 1e6, inf]
outputs: [p_open]
plot:
  output: p_open
  x: lam
  y: alpha
  col: t
  scale: lin
  guides: {alpha: 2}
