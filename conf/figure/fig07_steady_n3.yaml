# Steady throughput for N = 3. Dashed: the limit 3μ*.
model: circular
grid: {lam: "lin:0:8:600", mu_star: [0.3333, 0.15, 0.1, 0.05], N: 3}
x: lam
hue: mu_star
curves:
  - {output: throughput}
  - {output: throughput_limit, dashed: true, label: '$3\mu^*$'}
axes: {xlabel: '$\lambda$', ylabel: '$j$', ylim: [0, 1.26]}
legend: {loc: upper center, ncols: 3}
