# An XRootD proxy cache. Set the image and pss.origin.
apiVersion: v1
kind: ConfigMap
metadata: {name: xcache}
data:
  xrootd.cfg: |
    all.export /
    all.adminpath /tmp
    all.pidpath /tmp
    xrd.port 1094
    ofs.osslib libXrdPss.so
    pss.cachelib libXrdPfc.so
    pss.origin origin.example:1094
    pfc.ram 1g
    oss.localroot /cache/namespace
    oss.space data /cache/data
    oss.space meta /cache/meta
    pfc.spaces data meta
    # XRootD's own purge knows no lots. Above Lotkeeper's high mark, it is only the last resort.
    pfc.diskusage 0.95 0.98
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: xcache}
spec:
  serviceName: xcache
  selector:
    matchLabels: {app: xcache}
  template:
    metadata:
      labels: {app: xcache}
    spec:
      securityContext:
        runAsNonRoot: true
        runAsUser: 1094
        runAsGroup: 1094
        fsGroup: 1094
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: xrootd
          image: registry.example/xrootd:5
          command: [sh, -c, "mkdir -p /cache/namespace /cache/data /cache/meta && exec xrootd -c /config/xrootd.cfg"]
          ports: [{name: xroot, containerPort: 1094}]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: cache, mountPath: /cache}
            - {name: config, mountPath: /config}
      volumes:
        - {name: config, configMap: {name: xcache}}
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Ti}
---
apiVersion: v1
kind: Service
metadata: {name: xcache}
spec:
  selector: {app: xcache}
  ports: [{name: xroot, port: 1094}]
