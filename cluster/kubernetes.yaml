# A cluster for the Dask Kubernetes operator: a scheduler, and pods in which one worker's eight threads feed a GPU.
# It needs the image from cluster/Dockerfile in your registry, a ReadWriteMany claim `gpuqrs-data`, and a
# secret `gpuqrs-tls` with ca.crt, tls.crt and tls.key. The operator's autoscaler is not used.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: gpuqrs
spec:
  scheduler:
    spec:
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: gpuqrs-data}}
        - {name: tls, secret: {secretName: gpuqrs-tls}}
      containers:
        - name: scheduler
          image: &image gpuqrs:0.7.0
          args: [dask, scheduler, --protocol=tls, --no-dashboard, "--dashboard-address=:8787",
                 --tls-ca-file=/tls/ca.crt, --tls-cert=/tls/tls.crt, --tls-key=/tls/tls.key]
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}  # the operator needs it; status pages only, without TLS
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: gpuqrs
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      volumes: *volumes
      containers:
        - name: worker
          image: *image
          args: [dask, worker, "tls://gpuqrs-scheduler:8786", "--name=$(DASK_WORKER_NAME)", --nworkers=1, --nthreads=8,
                 --no-dashboard, "--dashboard-address=127.0.0.1:0",
                 --tls-ca-file=/tls/ca.crt, --tls-cert=/tls/tls.crt, --tls-key=/tls/tls.key]
          resources:
            limits: {nvidia.com/gpu: "1", cpu: "8", memory: 16Gi}
          volumeMounts: *mounts
