// Joseph's projector for the CPU. A ray steps through the planes of the axis that it follows most
// closely, and interpolates linearly within each.
//
// For each such axis the image is packed as [plane, b, a, material] with a zero border, so that
// one load fetches all materials of two neighbouring pixels. Places and weights are worked out
// for a SIMD vector of rays at a time, and both directions use the same ones: the pair is matched.
#pragma once
#include "lanes.cuh"

constexpr int M = MATERIALS;
constexpr int SLOTS = M <= 2 ? M : M <= 4 ? 4 : 8;
constexpr int PLANES = 64;  // the most that one sweep covers
constexpr int BORDER = 3;   // one pixel before the image and two after it
