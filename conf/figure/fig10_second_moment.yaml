# The second moment of the number of exits against λ. Dashed: the long-time limit.
model: irreversible
grid: {lam: "lin:0.001:3:800", t: [20, 10, 5, 3, 2]}
x: lam
hue: t
curves:
  - {output: exited_second_moment}
  - {output: exited_second_moment, grid: {t: inf}, dashed: true, label: '$t = \infty$'}
axes: {xlabel: '$\lambda$', ylabel: '$\langle m^2 \rangle$', xlim: [0, 3], ylim: [0, 12]}
