<?xml version="1.0" encoding="UTF-8"?>
<nrml xmlns="http://openquake.org/xmlns/nrml/0.5" xmlns:gml="http://www.opengis.net/gml">
  <sourceModel name="Illustrative sources, invented for the demo: not for design">
    <sourceGroup tectonicRegion="Active Shallow Crust">
      <areaSource id="crust" name="Crustal zone (illustrative)">
        <areaGeometry>
          <gml:Polygon><gml:exterior><gml:LinearRing>
            <gml:posList>-72.8 -37.4 -71.2 -37.4 -71.2 -35.6 -72.8 -35.6</gml:posList>
          </gml:LinearRing></gml:exterior></gml:Polygon>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>20</lowerSeismoDepth>
        </areaGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>1.5</ruptAspectRatio>
        <truncGutenbergRichterMFD aValue="4.2" bValue="1.0" minMag="5.0" maxMag="7.2"/>
        <nodalPlaneDist><nodalPlane probability="1" strike="10" dip="90" rake="0"/></nodalPlaneDist>
        <hypoDepthDist><hypoDepth probability="1" depth="10"/></hypoDepthDist>
      </areaSource>
    </sourceGroup>
    <sourceGroup tectonicRegion="Subduction Interface">
      <simpleFaultSource id="interface" name="Plate interface (illustrative)">
        <simpleFaultGeometry>
          <gml:LineString><gml:posList>-74.7 -38.2 -74.1 -34.8</gml:posList></gml:LineString>
          <dip>18</dip>
          <upperSeismoDepth>10</upperSeismoDepth>
          <lowerSeismoDepth>45</lowerSeismoDepth>
        </simpleFaultGeometry>
        <magScaleRel>StrasserInterface</magScaleRel>
        <ruptAspectRatio>2</ruptAspectRatio>
        <incrementalMFD minMag="8.0" binWidth="0.3"><occurRates>0.003 0.0015 0.0008</occurRates></incrementalMFD>
        <rake>90</rake>
      </simpleFaultSource>
    </sourceGroup>
  </sourceModel>
</nrml>
