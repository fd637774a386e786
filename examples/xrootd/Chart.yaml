apiVersion: v2
name: xcache
description: An XRootD proxy cache, with one claim for each replica and one set of lots
version: 0.1.0
