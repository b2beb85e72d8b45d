<?xml version="1.0" encoding="UTF-8"?>
<nrml xmlns="http://openquake.org/xmlns/nrml/0.5">
  <logicTree logicTreeID="lt">
    <logicTreeBranchSet uncertaintyType="gmpeModel" branchSetID="bs0" applyToTectonicRegionType="Active Shallow Crust">
      <logicTreeBranch branchID="b0_0">
        <uncertaintyModel>
          [NonErgodicGMPE]
          adjustment_file = "mixture.hdf5"
          realization = 0
          [NonErgodicGMPE.mixture_model]
          factors = [0.8, 1.2]
          weights = [0.5, 0.5]
        </uncertaintyModel>
        <uncertaintyWeight>0.25</uncertaintyWeight>
      </logicTreeBranch>
      <logicTreeBranch branchID="b0_1">
        <uncertaintyModel>
          [NonErgodicGMPE]
          adjustment_file = "mixture.hdf5"
          realization = 1
          [NonErgodicGMPE.mixture_model]
          factors = [0.8, 1.2]
          weights = [0.5, 0.5]
        </uncertaintyModel>
        <uncertaintyWeight>0.25</uncertaintyWeight>
      </logicTreeBranch>
      <logicTreeBranch branchID="b0_2">
        <uncertaintyModel>
          [NonErgodicGMPE]
          adjustment_file = "mixture.hdf5"
          realization = 2
          [NonErgodicGMPE.mixture_model]
          factors = [0.8, 1.2]
          weights = [0.5, 0.5]
        </uncertaintyModel>
        <uncertaintyWeight>0.25</uncertaintyWeight>
      </logicTreeBranch>
      <logicTreeBranch branchID="b0_3">
        <uncertaintyModel>
          [NonErgodicGMPE]
          adjustment_file = "mixture.hdf5"
          realization = 3
          [NonErgodicGMPE.mixture_model]
          factors = [0.8, 1.2]
          weights = [0.5, 0.5]
        </uncertaintyModel>
        <uncertaintyWeight>0.25</uncertaintyWeight>
      </logicTreeBranch>
    </logicTreeBranchSet>
  </logicTree>
</nrml>
