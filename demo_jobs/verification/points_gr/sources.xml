<?xml version="1.0" encoding="UTF-8"?>
<nrml xmlns="http://openquake.org/xmlns/nrml/0.5" xmlns:gml="http://www.opengis.net/gml">
  <sourceModel name="HAZ45 verification: points_gr">
    <sourceGroup tectonicRegion="Active Shallow Crust">
      <multiPointSource id="points" name="64 points">
        <multiPointGeometry>
          <gml:posList>
            -122.59 37.74 -122.49 37.74 -122.39 37.74 -122.29 37.74 -122.19 37.74
            -122.09 37.74 -121.99 37.74 -121.89 37.74 -122.59 37.83 -122.49 37.83
            -122.39 37.83 -122.29 37.83 -122.19 37.83 -122.09 37.83 -121.99 37.83
            -121.89 37.83 -122.59 37.92 -122.49 37.92 -122.39 37.92 -122.29 37.92
            -122.19 37.92 -122.09 37.92 -121.99 37.92 -121.89 37.92 -122.59 38.01
            -122.49 38.01 -122.39 38.01 -122.29 38.01 -122.19 38.01 -122.09 38.01
            -121.99 38.01 -121.89 38.01 -122.59 38.1 -122.49 38.1 -122.39 38.1 -122.29
            38.1 -122.19 38.1 -122.09 38.1 -121.99 38.1 -121.89 38.1 -122.59 38.19
            -122.49 38.19 -122.39 38.19 -122.29 38.19 -122.19 38.19 -122.09 38.19
            -121.99 38.19 -121.89 38.19 -122.59 38.28 -122.49 38.28 -122.39 38.28
            -122.29 38.28 -122.19 38.28 -122.09 38.28 -121.99 38.28 -121.89 38.28
            -122.59 38.37 -122.49 38.37 -122.39 38.37 -122.29 38.37 -122.19 38.37
            -122.09 38.37 -121.99 38.37 -121.89 38.37
          </gml:posList>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>20</lowerSeismoDepth>
        </multiPointGeometry>
        <magScaleRel>PointMSR</magScaleRel>
        <ruptAspectRatio>1</ruptAspectRatio>
        <multiMFD kind="truncGutenbergRichterMFD" size="64">
          <min_mag>4.5</min_mag>
          <max_mag>7.0</max_mag>
          <a_val>1.501376</a_val>
          <b_val>1</b_val>
        </multiMFD>
        <nodalPlaneDist><nodalPlane probability="1" strike="0" dip="90" rake="0"/></nodalPlaneDist>
        <hypoDepthDist><hypoDepth probability="1" depth="8.005"/></hypoDepthDist>
      </multiPointSource>
    </sourceGroup>
  </sourceModel>
</nrml>
