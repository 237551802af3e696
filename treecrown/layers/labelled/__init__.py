"""Labels and stands in the small formats that GDAL does not read, or not as people write them."""
