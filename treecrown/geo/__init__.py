"""Rasters, bands, vectors and ground units. The only importer of rasterio and fiona."""
