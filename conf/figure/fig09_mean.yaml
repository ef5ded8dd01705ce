# The mean of the number of exits against λ. Dashed: the long-time limit.
model: irreversible
grid: {lam: "lin:0.001:3:800", t: [32, 16, 8, 4, 2, 1.5]}
x: lam
hue: t
curves:
  - {output: exited_mean}
  - {output: exited_mean, grid: {t: inf}, dashed: true, label: '$t = \infty$'}
axes: {xlabel: '$\lambda$', ylabel: '$\langle m \rangle$', xlim: [0, 3], ylim: [0, 3.6]}
