# Data on a volume: an existing ReadWriteMany claim named dgmm-dask-data, mounted at /data.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
configMapGenerator:
  - name: dgmm-dask-paths
    literals:
      - STORE=/data/samples.zarr
      - OUTPUT=/data/model.zarr
      - CHECKPOINT=/data/model.checkpoint
    options:
      disableNameSuffixHash: true  # kustomize does not follow names into a DaskJob
patches:
  - target: {kind: DaskJob}
    patch: |
      - op: add
        path: /spec/job/spec/volumes/-
        value: {name: data, persistentVolumeClaim: {claimName: dgmm-dask-data}}
      - op: add
        path: /spec/job/spec/containers/0/volumeMounts/-
        value: {name: data, mountPath: /data}
      - op: add
        path: /spec/cluster/spec/worker/spec/volumes/-
        value: {name: data, persistentVolumeClaim: {claimName: dgmm-dask-data}}
      - op: add
        path: /spec/cluster/spec/worker/spec/containers/0/volumeMounts/-
        value: {name: data, mountPath: /data, readOnly: true}
