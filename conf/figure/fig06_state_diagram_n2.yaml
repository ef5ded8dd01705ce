# Where j has maxima for N = 2. Dashed: the λ of the highest steady throughput.
model: circular
grid: {lam: "lin:0:10:1200", mu_star: "lin:0.0001:0.6:800", N: 2, prominence: 0}
x: lam
curves:
  - {output: phase, y: mu_star}
  - {output: lam_at_max_throughput, against: mu_star, dashed: true, label: 'best $\lambda$'}
axes: {xlabel: '$\lambda/\mu$', ylabel: '$r = \mu^*/\mu$', xlim: [0, 10], ylim: [0, 0.6]}
legend: {loc: upper center, ncols: 3, title: 'maximum of $j$', frameon: true, framealpha: 1}
