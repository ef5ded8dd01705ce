# The variance of the number of exits against λ. Dashed: the long-time limit.
model: irreversible
grid: {lam: "lin:0.001:3:800", t: [10, 6, 4, 2, 1.5]}
x: lam
hue: t
curves:
  - {output: exited_variance}
  - {output: exited_variance, grid: {t: inf}, dashed: true, label: '$t = \infty$'}
axes: {xlabel: '$\lambda$', ylabel: '$\langle m^2 \rangle - \langle m \rangle^2$', xlim: [0, 3], ylim: [0, 2.4]}
