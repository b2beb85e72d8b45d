<?xml version="1.0" encoding="UTF-8"?>
<nrml xmlns="http://openquake.org/xmlns/nrml/0.5" xmlns:gml="http://www.opengis.net/gml">
  <sourceModel name="HAZ45 verification: fault_floating_gr">
    <sourceGroup tectonicRegion="Active Shallow Crust">
      <simpleFaultSource id="fault" name="Vertical strike-slip fault">
        <simpleFaultGeometry>
          <gml:LineString><gml:posList>-122.0 37.9 -122.0 38.35</gml:posList></gml:LineString>
          <dip>90</dip>
          <upperSeismoDepth>0</upperSeismoDepth>
          <lowerSeismoDepth>12</lowerSeismoDepth>
        </simpleFaultGeometry>
        <magScaleRel>PeerMSR</magScaleRel>
        <ruptAspectRatio>2</ruptAspectRatio>
        <truncGutenbergRichterMFD aValue="2.807968" bValue="0.9" minMag="5.0" maxMag="7.0"/>
        <rake>0</rake>
      </simpleFaultSource>
    </sourceGroup>
  </sourceModel>
</nrml>
