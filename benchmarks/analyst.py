"""The yardstick for speed: the watershed script that an analyst would write.

python benchmarks/analyst.py TILE OUT.shp RADIUS_IN_PIXELS
"""

import sys

import fiona
import rasterio
from rasterio.features import shapes
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

if __name__ == "__main__":
    radius = float(sys.argv[3])
    with rasterio.open(sys.argv[1]) as source:
        nir = source.read(1).astype("float32")
        place = source.transform
        crs = source.crs
    fine = ndimage.gaussian_filter(nir, 1)
    coarse = ndimage.gaussian_filter(nir, radius / 2)
    canopy = fine > threshold_otsu(fine)
    tops = (coarse == ndimage.maximum_filter(coarse, int(1.4 * radius) | 1)) & canopy
    crowns = watershed(-coarse, ndimage.label(tops)[0], mask=canopy)
    schema = {"geometry": "Polygon", "properties": {"id": "int"}}
    with fiona.open(sys.argv[2], "w", "ESRI Shapefile", schema, crs=crs.to_wkt()) as layer:
        layer.writerecords(
            {"geometry": shape, "properties": {"id": int(n)}}
            for shape, n in shapes(crowns, crowns > 0, transform=place)
        )
