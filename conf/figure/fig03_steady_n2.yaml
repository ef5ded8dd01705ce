# Steady throughput for N = 2. Dashed: the limit 2μ*.
model: circular
grid: {lam: "lin:0:5:600", mu_star: [0.3, 0.25, 0.2, 0.1, 0.05], N: 2}
x: lam
hue: mu_star
curves:
  - {output: throughput}
  - {output: throughput_limit, dashed: true, label: '$2\mu^*$'}
axes: {xlabel: '$\lambda$', ylabel: '$j$', ylim: [0, 0.76]}
legend: {loc: upper center, ncols: 3}
