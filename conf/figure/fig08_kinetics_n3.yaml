# Throughput in time for N = 3. Dashed: the steady state.
model: circular
x: t
curves:
  - {output: throughput}
  - {output: throughput, grid: {t: inf}, dashed: true, label: '$t = \infty$'}
panels:
  - grid: {t: "lin:0:10:600", lam: [3, 1, 0.1, 0.05], mu_star: 0.05, N: 3}
    hue: lam
    axes: {xlabel: '$t$', ylabel: '$j$', title: '$\mu^*$ = 0.05', ylim: [0, null]}
    legend: {loc: upper right, ncols: 2}
  - grid: {t: "lin:0:10:600", lam: 1, mu_star: [0.05, 0.1, 0.3, 0.5], N: 3}
    hue: mu_star
    axes: {xlabel: '$t$', ylabel: '$j$', title: '$\lambda$ = 1', ylim: [0, 1.05]}
    legend: {loc: upper right, ncols: 3}
