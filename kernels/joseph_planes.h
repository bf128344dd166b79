// What the general, image and pairs sweeps share. joseph_pack.cpp lays the planes of the image
// out inside a zero border, and each sweep works on that.
//
// Forwards, a row of work is a view. Backwards, it is a plane, so no two threads write one pixel.
#pragma once
#include "joseph.h"

struct Sweep {
  i64 axis, nb, na, line, area, tall, wide, rays;  // `line` and `area` are strides of the packed image
  const real *along, *depth;                       // of each detector column
  real pixel;
  real* packed;

  // The rays of the detector columns from `column` on. Lanes past the last column repeat it.
  INLINE Bundle bundle(const real* vectors, i64 column, real row) const {
    return Bundle(vectors, load(along + column), load(depth + column), row - real(tall - 1) / 2, axis);
  }
};

struct View {
  const real* vectors;
  real* values;  // its place in the sinogram
};

// Each sweep defines this. It takes some views through a block of planes; `view(n)` gives the nth.
template <class Views>
INLINE void sweep(const Sweep s, Span planes, Span views, Views view);

KERNEL(i64 axis, i64 planes, i64 nb, i64 na, i64 line, i64 area, i64 block, i64 chosen, const i64* choice,
       i64 views, i64 tall, i64 wide, const real* vectors, const real* along, const real* depth, double pixel,
       real* packed, real* sinogram) {
  const Sweep s{axis, nb, na, line, area, tall, wide, views * tall * wide, along, depth, (real)pixel, packed};
  const Span mine{task.first, task.last}, some = ADJOINT ? mine : Span{0, planes};
  for (i64 first = some.first; first < some.last; first += block) {
    sweep(s, Span{first, first + block < some.last ? first + block : some.last}, ADJOINT ? Span{0, chosen} : mine,
          [&](i64 n) { return View{vectors + 15 * choice[n], sinogram + choice[n] * tall * wide}; });
  }
}
