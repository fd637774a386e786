apiVersion: v2
name: lotkeeper
description: Shares out the space of cache volumes, and purges them by the lots' guarantees
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.30.0-0"
keywords: [cache, quota, storage, xrootd]
