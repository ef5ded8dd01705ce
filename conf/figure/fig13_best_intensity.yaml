# The λ that maximises the variance, and the mean, of the number of exits.
model: irreversible
grid: {t: "lin:1.001:20:900"}
x: t
curves:
  - {output: lam_at_max_exited_variance, label: variance}
  - {output: lam_at_max_exited_mean, label: mean}
axes: {xlabel: 'stopping time $t$', ylabel: '$\lambda$ at the maximum', xlim: [1, 20], xticks: [1, 5, 10, 15, 20], ylim: [0, 1.05]}
