# Only the job's own pods, and the operator, may connect to the job's pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dgmm-dask
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dgmm-dask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dgmm-dask}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}  # where you installed it
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
