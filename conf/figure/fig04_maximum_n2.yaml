# The highest steady throughput for N = 2. Dashed: the limit 2μ*.
model: circular
grid: {mu_star: "log:1e-7:0.2499:1500", N: 2}
x: mu_star
curves:
  - {output: max_throughput_over_lam, label: '$j_\mathrm{max}$'}
  - {output: throughput_limit, dashed: true, label: '$2\mu^*$'}
axes: {xlabel: '$\mu^*$', ylabel: '$j$', xlim: [0, 0.25], ylim: [0, 0.52]}
