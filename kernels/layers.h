// A volume packed in layers of a few slices, as [layer, row, column, slice, material], with a border
// one cell wide about each layer. A cell is the voxels of one row and column, and fills whole vectors.
#pragma once
#include "lanes.cuh"

constexpr int SLICES = 16;  // in a layer, as in projectors/layers.py
constexpr int CELL = SLICES * MATERIALS;
