# Data on S3. The Secret is not kept here; make it from a file of AWS_ACCESS_KEY_ID=...,
# AWS_SECRET_ACCESS_KEY=... and, for other providers, AWS_ENDPOINT_URL=...:
#
#   kubectl create secret generic dgmm-dask-s3 --from-env-file="$HOME/s3.env"
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
configMapGenerator:
  - name: dgmm-dask-paths
    literals:
      - STORE=s3://your-bucket/samples.zarr
      - OUTPUT=s3://your-bucket/model.zarr
      - CHECKPOINT=s3://your-bucket/model.checkpoint
    options:
      disableNameSuffixHash: true  # kustomize does not follow names into a DaskJob
patches:
  - target: {kind: DaskJob}
    patch: |
      - op: add
        path: /spec/job/spec/containers/0/envFrom/-
        value: {secretRef: {name: dgmm-dask-s3}}
      - op: add
        path: /spec/cluster/spec/worker/spec/containers/0/envFrom
        value: [{secretRef: {name: dgmm-dask-s3}}]
