apiVersion: apps/v1
kind: StatefulSet
metadata: {name: http-cache}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: http-cache
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: http-cache}
  template:
    metadata:
      labels: {app: http-cache}
    spec:
      serviceAccountName: http-cache
      # Lotkeeper's Jobs take this user and group.
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: {{ quote .Values.image }}
          command: [python3, -c, {{ .Files.Get "server.py" | quote }}]
          workingDir: /cache
          ports: [{name: http, containerPort: 8080}]
          securityContext: &confined {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: data, mountPath: /cache}]
        # Optional. With it, a purge starts within seconds of the high mark, not at the next scan.
        - name: watch
          image: {{ quote .Values.image }}
          command: [lotkeeper, watch, --root=/cache, --policy=builds, --volume=data-$(POD), --ca-file=/ca/ca.crt]
          env:
            - {name: LOTKEEPER_URL, value: {{ quote .Values.lotkeeper.url }}}
            - {name: LOTKEEPER_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          securityContext: *confined
          volumeMounts:
            - {name: data, mountPath: /cache, readOnly: true}
            - {name: ca, mountPath: /ca}
      volumes:
        # The operator puts it beside each LotPolicy.
        - {name: ca, configMap: {name: lotkeeper-ca}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.size }}}
---
apiVersion: v1
kind: Service
metadata: {name: http-cache}
spec:
  clusterIP: None
  selector: {app: http-cache}
  ports: [{name: http, port: 8080}]
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: http-cache}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: http-cache-reports}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ quote .Values.lotkeeper.reporterRole }}}
subjects: [{kind: ServiceAccount, name: http-cache, namespace: {{ quote .Release.Namespace }}}]
