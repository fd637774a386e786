{{- $configuration := tpl (.Files.Get "xrootd.cfg") . -}}
apiVersion: v1
kind: ConfigMap
metadata: {name: xcache}
data:
  xrootd.cfg: {{ quote $configuration }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: xcache}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: xcache
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: xcache}
  template:
    metadata:
      labels: {app: xcache}
      annotations: {configuration: {{ sha256sum $configuration | quote }}}
    spec:
      automountServiceAccountToken: false
      # Lotkeeper's Jobs take this user and group.
      securityContext:
        runAsNonRoot: true
        runAsUser: 1094
        runAsGroup: 1094
        fsGroup: 1094
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: xcache}
      containers:
        - name: xrootd
          image: {{ required "image: build one from the Dockerfile, and name it" .Values.image | quote }}
          command:
            - sh
            - -ec
            # As a container's first process, XRootD would ignore SIGTERM.
            - |
              mkdir -p /cache/namespace /cache/data /cache/meta
              xrootd -c /config/xrootd.cfg &
              trap 'kill $!' TERM
              wait $!
          ports: [{name: xroot, containerPort: 1094}]
          # Not a readiness probe, since XRootD logs each connection that says nothing.
          startupProbe:
            tcpSocket: {port: xroot}
            periodSeconds: 2
            failureThreshold: 150
          resources: {{ toJson .Values.resources }}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: cache, mountPath: /cache}
            - {name: config, mountPath: /config}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: xcache}}
        - {name: scratch, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.size }}}
---
# Any replica is at xcache, and each at xcache-N.xcache.
apiVersion: v1
kind: Service
metadata: {name: xcache}
spec:
  clusterIP: None
  selector: {app: xcache}
  ports: [{name: xroot, port: 1094}]
