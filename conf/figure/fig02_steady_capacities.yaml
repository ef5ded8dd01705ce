# Steady throughput for N = 2 to 10. Dashed: j = λ.
model: circular
grid: {lam: "lin:0:20:600", mu_star: 0.1, N: "int:2:10"}
x: lam
hue: N
curves:
  - {output: throughput}
  - {output: lam, dashed: true, label: '$j = \lambda$'}
axes: {xlabel: '$\lambda$', ylabel: '$j$', ylim: [0, 3.6]}
legend: {loc: upper right, ncols: 3, columnspacing: 1, handlelength: 1.4}
