<?xml version="1.0" encoding="UTF-8"?>
<nrml xmlns="http://openquake.org/xmlns/nrml/0.5" xmlns:gml="http://www.opengis.net/gml">
  <sourceModel name="Illustrative zones, invented for the demo: not for design">
    <sourceGroup tectonicRegion="Active Shallow Crust">
      <areaSource id="alps" name="Western Alps (illustrative)">
        <areaGeometry>
          <gml:Polygon><gml:exterior><gml:LinearRing>
            <gml:posList>6.3 43.4 7.9 43.6 7.6 46.0 5.4 45.9 5.2 44.5 6.3 44.5</gml:posList>
          </gml:LinearRing></gml:exterior></gml:Polygon>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>20</lowerSeismoDepth>
        </areaGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>1.5</ruptAspectRatio>
        <truncGutenbergRichterMFD aValue="3.6" bValue="1.0" minMag="4.5" maxMag="6.9"/>
        <nodalPlaneDist><nodalPlane probability="1" strike="30" dip="90" rake="0"/></nodalPlaneDist>
        <hypoDepthDist><hypoDepth probability="1" depth="10"/></hypoDepthDist>
      </areaSource>
    </sourceGroup>
    <sourceGroup tectonicRegion="Stable Shallow Crust">
      <areaSource id="provence" name="Provence (illustrative)">
        <areaGeometry>
          <gml:Polygon><gml:exterior><gml:LinearRing>
            <gml:posList>4.3 43.2 6.3 43.1 6.3 44.5 4.3 44.5</gml:posList>
          </gml:LinearRing></gml:exterior></gml:Polygon>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>20</lowerSeismoDepth>
        </areaGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>1.5</ruptAspectRatio>
        <truncGutenbergRichterMFD aValue="2.8" bValue="1.0" minMag="4.5" maxMag="6.7"/>
        <nodalPlaneDist><nodalPlane probability="1" strike="30" dip="90" rake="0"/></nodalPlaneDist>
        <hypoDepthDist><hypoDepth probability="1" depth="10"/></hypoDepthDist>
      </areaSource>
    </sourceGroup>
  </sourceModel>
</nrml>
