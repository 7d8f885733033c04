# Apply an overlay, which says where the data are. Do not set namePrefix or nameSuffix: kustomize
# would rename the DaskJob, but not the selectors that hold its name.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - daskjob.yaml
  - networkpolicy.yaml
images:
  - name: dgmm-dask
    newName: registry.example.com/dgmm-dask
    newTag: 0.1.0
