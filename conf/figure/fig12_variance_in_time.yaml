# The variance of the number of exits in time. Dashed: the long-time limit.
model: irreversible
grid: {t: "log:1.02:1000:900", lam: [0.1, 0.5, 1, 2]}
x: t
hue: lam
curves:
  - {output: exited_variance}
  - {output: exited_variance, grid: {t: inf}, dashed: true, label: '$t = \infty$'}
axes:
  {xlabel: '$t$', ylabel: '$\langle m^2 \rangle - \langle m \rangle^2$', xscale: log, yscale: log, xlim: [1, 1000], ylim: [0.01, 300]}
legend: {loc: lower right, ncols: 2}
