<?xml version="1.0" encoding="UTF-8"?>
<nrml xmlns="http://openquake.org/xmlns/nrml/0.5" xmlns:gml="http://www.opengis.net/gml">
  <sourceModel name="An illustrative Hayward fault, simplified for the demo: not for design">
    <sourceGroup tectonicRegion="Active Shallow Crust">
      <simpleFaultSource id="hayward" name="Hayward (illustrative)">
        <simpleFaultGeometry>
          <gml:LineString><gml:posList>-122.37 38.01 -122.25 37.87 -122.08 37.67 -121.90 37.47</gml:posList></gml:LineString>
          <dip>90</dip>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>12</lowerSeismoDepth>
        </simpleFaultGeometry>
        <magScaleRel>WC1994</magScaleRel>
        <ruptAspectRatio>2</ruptAspectRatio>
        <truncGutenbergRichterMFD aValue="2.3" bValue="0.7" minMag="5.5" maxMag="7.1"/>
        <rake>180</rake>
      </simpleFaultSource>
    </sourceGroup>
  </sourceModel>
</nrml>
