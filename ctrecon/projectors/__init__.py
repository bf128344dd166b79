"""Linear operators from images [material, (slice,) row, column] to line integrals [material, view, pixel]."""
