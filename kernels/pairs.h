// Linear interpolation of all materials with one multiplication, on the CPU. The table holds, for each
// place and material, the value there and the next. Places and weights are worked out a lane to an item.
#pragma once
#include "lanes.cuh"

constexpr int COUPLES = MATERIALS <= 2 ? MATERIALS : MATERIALS <= 4 ? 4 : 8;  // at a place; the spare ones are zero
typedef real Pairs __attribute__((vector_size(2 * COUPLES * sizeof(real)), aligned(sizeof(real))));

// One place in a table for each lane, and the weights of its two values.
struct Taps {
  unsigned place[WIDTH];
  alignas(num) real weights[2 * WIDTH];

  // The weights of two neighbouring lanes are shuffled within 16 bytes, which is quickest.
  static constexpr int NEAR = 16 / sizeof(real);
  static constexpr int slot(int lane) { return lane % NEAR / (NEAR / 2) * WIDTH + lane / NEAR * NEAR + lane % (NEAR / 2) * 2; }

  INLINE void set(places where, num left, num right) {
    where *= 2 * COUPLES;
    __builtin_memcpy(place, &where, sizeof where);
    EACH(half, 2) {
      bits which;
      EACH(i, WIDTH) which[i] = i % 2 * WIDTH + i / NEAR * NEAR + half * (NEAR / 2) + i % NEAR / 2;
#ifdef __clang__
      num mixed;
      EACH(i, WIDTH) mixed[i] = which[i] < WIDTH ? left[which[i]] : right[which[i] - WIDTH];
      store(weights + half * WIDTH, mixed);
#else
      store(weights + half * WIDTH, shuffle(left, right, which));
#endif
    }
  }

  INLINE Pairs weight(int lane) const {
    const real* both = weights + slot(lane);
#if PRECISION == 32
    typedef i64 Words __attribute__((vector_size(sizeof(Pairs))));
    return (Pairs)(*(const i64*)both + Words{});
#else
    Pairs repeated;
    EACH(i, 2 * COUPLES) repeated[i] = both[i % 2];
    return repeated;
#endif
  }
};
