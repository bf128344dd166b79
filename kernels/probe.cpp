// Built to learn whether a compiler will do. It takes what the kernels take from lanes.cuh, and is never run.
#include "lanes.cuh"

KERNEL(real* values) {
  const num some = load(values);
  store(values, Gather(some, cols).between(values, root(power(magnitude(some), 3))));
}
