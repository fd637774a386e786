# Merged into ../cluster.yaml by appending: these go on its list of patches.
  - |
    kind: ClusterConfiguration
    imageRepository: localhost
  # Without CAP_SYS_RESOURCE, no OOM score can be lowered.
  - |
    kind: KubeletConfiguration
    cgroupDriver: cgroupfs
    cgroupRoot: /
    failCgroupV1: false
    oomScoreAdj: 0
  - |
    kind: KubeProxyConfiguration
    oomScoreAdj: 0
# The node's entrypoint sets up the pods' network, which enforces no NetworkPolicy.
networking: {disableDefaultCNI: true, kubeProxyMode: nftables}
