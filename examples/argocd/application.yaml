apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: dataset-cache-lots, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.example/platform/lotkeeper.git
    path: examples/argocd/lots
  destination: {server: https://kubernetes.default.svc, namespace: datasets}
  syncPolicy:
    automated: {prune: true}
    retry: {limit: 5}
