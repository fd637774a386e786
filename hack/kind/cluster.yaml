# The test cluster. hack/with-cluster.sh fills in @SHARED@.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
    # The tests reach Lotkeeper's webhooks, API and metrics by node ports, since macOS has no route to the nodes.
    extraPortMappings:
      - {containerPort: 30443, listenAddress: 127.0.0.1}
      - {containerPort: 30843, listenAddress: 127.0.0.1}
      - {containerPort: 30080, listenAddress: 127.0.0.1}
  - &worker
    role: worker
    extraMounts: [{hostPath: "@SHARED@", containerPath: /shared}]
  - *worker
kubeadmConfigPatches:
  - |
    kind: ClusterConfiguration
    apiServer:
      extraArgs:
        # As on OpenShift.
        enable-admission-plugins: NodeRestriction,OwnerReferencesPermissionEnforcement
    # The rest only saves time.
    controllerManager:
      extraArgs: {leader-elect: "false", kube-api-qps: "200", kube-api-burst: "400", pvclaimbinder-sync-period: 1s}
    scheduler:
      extraArgs: {leader-elect: "false"}
    etcd:
      local:
        extraArgs: {unsafe-no-fsync: "true"}
