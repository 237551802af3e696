"""From a delivery of rasters to pixels on a working grid."""
