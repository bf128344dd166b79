// The prior's whole ADMM update: the prox of a penalty on groups of edges, and the dual step.
//
//   prior = sum over groups of weight[m] phi(|scale[m] edges|)
//   z = prox(target + u / sigma),    u += sigma (target - z),    reflected = u + sigma (target - z)
//
// A group is GROUP_M materials by GROUP_D axes of one pixel; within it, weight and sigma / scale^2
// must not vary. Sums: the prior at the target, and sigma |target - z|^2, over the rows of work
// from `first` up to `last`.
#include PENALTY

KERNEL(i64 materials, i64 first, i64 last, double shape, const real* weight, const real* scale, const real* sigma,
       const real* target, real* u, real* reflected) {
  const i64 size = rows * cols;
  const Penalty phi{(real)shape};
  Sum total, gap;
  FOR_EACH(at) {
    num prior = spread(0), square = spread(0);
    for (i64 m = 0; m < materials; m += GROUP_M) EACH(group, DIMS / GROUP_D) {
      const i64 start = (m * DIMS + group) * size + at.flat;
      num dual[GROUP_M][GROUP_D], moved[GROUP_M][GROUP_D], given = spread(0), length = spread(0);
      EACH(k, GROUP_M) EACH(a, GROUP_D) {
        const i64 i = start + (k * DIMS + a) * size;
        const num edge = at.load(target + i);
        const real squared = scale[m + k] * scale[m + k];
        dual[k][a] = at.load(u + i);
        moved[k][a] = edge + dual[k][a] * (1 / sigma[m + k]);
        given += squared * edge * edge;
        length += squared * moved[k][a] * moved[k][a];
      }
      prior += weight[m] * phi.value(root(given));
      length = root(length);
      const num kept = phi.prox(length, spread(weight[m] * scale[m] * scale[m] / sigma[m]));
      const num lost = (length - kept) / at_least(length, TINY);
      EACH(k, GROUP_M) EACH(a, GROUP_D) {
        const i64 i = start + (k * DIMS + a) * size;
        const num next = sigma[m + k] * lost * moved[k][a], change = next - dual[k][a];
        square += change * change * (1 / sigma[m + k]);
        at.store(u + i, next);
        at.store(reflected + i, next + change);
      }
    }
    if (at.row >= first && at.row < last) total.add(at, prior), gap.add(at, square);
  }
  total.report(sums, 0);
  gap.report(sums, 1);
}
