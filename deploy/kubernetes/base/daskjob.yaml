# The operator starts the scheduler and the workers, gives the other containers
# DASK_SCHEDULER_ADDRESS, and removes the cluster when the job has ended.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dgmm-dask
spec:
  job:
    spec:
      restartPolicy: Never  # bad arguments would fail for ever; apply again to resume
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch  # or every start would walk all the chunks
        seccompProfile: {type: RuntimeDefault}
      volumes: &scratch
        - {name: scratch, emptyDir: {}}
      containers:
        - name: driver
          image: dgmm-dask
          command: [dgmm-dask, fit]
          args:  # add options of `dgmm-dask fit` here
            - $(STORE)
            - --output=$(OUTPUT)
            - --checkpoint=$(CHECKPOINT)
            - --workers=2  # begin once this many have joined
            - --worker-timeout=900
          envFrom:
            - configMapRef: {name: dgmm-dask-paths}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &scratch-mount
            - {name: scratch, mountPath: /tmp}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          volumes: *scratch
          containers:
            - name: worker
              image: dgmm-dask
              command: [dask, worker]
              args:
                - --name=$(DASK_WORKER_NAME)
                - --host=$(POD_IP)
                - --nthreads=$(CPUS)
                - --memory-limit=$(MEMORY)
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              env:
                - &pod-ip
                  name: POD_IP
                  valueFrom: {fieldRef: {fieldPath: status.podIP}}
                - name: CPUS
                  valueFrom: {resourceFieldRef: {resource: limits.cpu}}
                - name: MEMORY
                  valueFrom: {resourceFieldRef: {resource: limits.memory}}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              securityContext: *container-security
              volumeMounts: *scratch-mount
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          volumes: *scratch
          containers:
            - name: scheduler
              image: dgmm-dask
              command: [dask, scheduler]
              args:
                - --host=$(POD_IP)
                - --port=$(COMM_PORT)
                - --no-dashboard
                - --dashboard-address=$(POD_IP):$(HTTP_PORT)  # still serves /health
              env:
                - *pod-ip
                - {name: COMM_PORT, value: "8786"}
                - {name: HTTP_PORT, value: "8787"}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {path: /health, port: http-dashboard}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {cpu: "1", memory: 2Gi}
              securityContext: *container-security
              volumeMounts: *scratch-mount
        service:
          type: ClusterIP  # whoever reaches the scheduler can run code on the workers
          selector:
            dask.org/cluster-name: dgmm-dask
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
