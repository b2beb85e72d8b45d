<?xml version="1.0" encoding="UTF-8"?>
<nrml xmlns="http://openquake.org/xmlns/nrml/0.5" xmlns:gml="http://www.opengis.net/gml">
  <sourceModel name="Illustrative crustal sources, invented for the demo: not for design">
    <sourceGroup tectonicRegion="Active Shallow Crust">
      <areaSource id="canterbury" name="Canterbury (illustrative)">
        <areaGeometry>
          <gml:Polygon><gml:exterior><gml:LinearRing>
            <gml:posList>171.0 -43.9 172.0 -44.4 173.9 -43.3 173.2 -42.6 172.0 -42.9</gml:posList>
          </gml:LinearRing></gml:exterior></gml:Polygon>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>20</lowerSeismoDepth>
        </areaGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>1.5</ruptAspectRatio>
        <truncGutenbergRichterMFD aValue="4.0" bValue="1.0" minMag="5.0" maxMag="7.2"/>
        <nodalPlaneDist><nodalPlane probability="1" strike="55" dip="90" rake="180"/></nodalPlaneDist>
        <hypoDepthDist><hypoDepth probability="1" depth="10"/></hypoDepthDist>
      </areaSource>
      <areaSource id="strait" name="Marlborough and Cook Strait (illustrative)">
        <areaGeometry>
          <gml:Polygon><gml:exterior><gml:LinearRing>
            <gml:posList>172.0 -42.9 173.2 -42.6 173.9 -43.3 176.3 -41.3 175.2 -40.3 172.3 -41.8</gml:posList>
          </gml:LinearRing></gml:exterior></gml:Polygon>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>20</lowerSeismoDepth>
        </areaGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>1.5</ruptAspectRatio>
        <truncGutenbergRichterMFD aValue="4.6" bValue="1.0" minMag="5.0" maxMag="7.2"/>
        <nodalPlaneDist><nodalPlane probability="1" strike="55" dip="90" rake="180"/></nodalPlaneDist>
        <hypoDepthDist><hypoDepth probability="1" depth="10"/></hypoDepthDist>
      </areaSource>
      <simpleFaultSource id="alpine" name="Alpine Fault (illustrative)">
        <simpleFaultGeometry>
          <gml:LineString><gml:posList>168.5 -44.25 170.3 -43.3 171.8 -42.6</gml:posList></gml:LineString>
          <dip>60</dip>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>15</lowerSeismoDepth>
        </simpleFaultGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>4</ruptAspectRatio>
        <incrementalMFD minMag="7.8" binWidth="0.2"><occurRates>0.002 0.001</occurRates></incrementalMFD>
        <rake>180</rake>
      </simpleFaultSource>
      <simpleFaultSource id="hope" name="Hope Fault (illustrative)">
        <simpleFaultGeometry>
          <gml:LineString><gml:posList>172.3 -42.63 173.8 -42.28</gml:posList></gml:LineString>
          <dip>85</dip>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>15</lowerSeismoDepth>
        </simpleFaultGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>4</ruptAspectRatio>
        <incrementalMFD minMag="7.2" binWidth="0.2"><occurRates>0.002 0.001</occurRates></incrementalMFD>
        <rake>180</rake>
      </simpleFaultSource>
      <simpleFaultSource id="wellington" name="Wellington Fault (illustrative)">
        <simpleFaultGeometry>
          <gml:LineString><gml:posList>174.6 -41.42 174.8 -41.25 175.2 -41.05</gml:posList></gml:LineString>
          <dip>85</dip>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>15</lowerSeismoDepth>
        </simpleFaultGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>4</ruptAspectRatio>
        <incrementalMFD minMag="7.2" binWidth="0.2"><occurRates>0.0006 0.0004</occurRates></incrementalMFD>
        <rake>180</rake>
      </simpleFaultSource>
    </sourceGroup>
  </sourceModel>
</nrml>
