"""From imagery to the maps that the contour reads, by any likelihood."""
