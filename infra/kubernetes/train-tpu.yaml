# A training pod on one TPU host of GKE. Airflow adds the command, and `google.com/tpu` from `devices` under [airflow.pod].
apiVersion: v1
kind: Pod
metadata:
  name: bustr-train
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  nodeSelector: # `devices` must be all the chips of the topology: here 4
    cloud.google.com/gke-tpu-accelerator: tpu-v5-lite-podslice
    cloud.google.com/gke-tpu-topology: 2x2
  tolerations:
    - key: google.com/tpu
      operator: Exists
      effect: NoSchedule
  securityContext:
    runAsNonRoot: true
    runAsUser: 1000
  containers:
    - name: base # the name that Airflow looks for
      image: bustr:tpu
      resources:
        requests:
          cpu: "4"
          memory: 16Gi
      securityContext:
        allowPrivilegeEscalation: false
      volumeMounts:
        - name: data
          mountPath: /data # the config and the home must have the paths here that they have for Airflow
  volumes:
    - name: data
      persistentVolumeClaim:
        claimName: bustr-data
