# A cache of 100Mi that is 95% full, for docs/getting-started.md. The pod stands in for the server that would fill it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: cache}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 100Mi}}
---
apiVersion: v1
kind: Pod
metadata: {name: cache}
spec:
  terminationGracePeriodSeconds: 0
  securityContext:
    runAsNonRoot: true
    runAsUser: 1000
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: server
      image: lotkeeper:0.2.0  # any image with a shell will do
      command:
        - sh
        - -ec
        - |
          fill() { # a folder, its number of files of 1Mi, and the days since they were last used
            mkdir -p "/cache/$1"
            for n in $(seq -w "$2"); do
              head -c 1M /dev/urandom >"/cache/$1/$n.dat"
              touch -d "$3 days ago $n minutes" "/cache/$1/$n.dat"
            done
          }
          fill astro 30 90
          fill builds 55 2
          fill scratch 10 7
          touch /tmp/filled
          exec sleep infinity
      readinessProbe:
        exec: {command: [test, -e, /tmp/filled]}
        periodSeconds: 1
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts: [{name: cache, mountPath: /cache}]
  volumes: [{name: cache, persistentVolumeClaim: {claimName: cache}}]
