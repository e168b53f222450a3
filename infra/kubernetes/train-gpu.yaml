# A training pod with GPUs. Airflow adds the command, and `nvidia.com/gpu` from `devices` under [airflow.pod].
apiVersion: v1
kind: Pod
metadata:
  name: bustr-train
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  tolerations:
    - key: nvidia.com/gpu
      operator: Exists
      effect: NoSchedule
  securityContext:
    runAsNonRoot: true
    runAsUser: 1000
  containers:
    - name: base # the name that Airflow looks for
      image: bustr:cuda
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
