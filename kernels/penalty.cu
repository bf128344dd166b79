// A penalty's prox (PROX = 1) or value (PROX = 0), entry by entry.
#include PENALTY

KERNEL(double shape, double tau, const real* w, real* out) {
  const Penalty phi{(real)shape};
  FOR_EACH(at) {
    const num given = at.load(w + at.flat), t = magnitude(given);
    const num size = PROX ? phi.prox(t, spread(tau)) : phi.value(t);
    at.store(out + at.flat, PROX ? pick(given < real(0), -size, size) : size);
  }
}
