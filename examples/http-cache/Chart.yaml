apiVersion: v2
name: http-cache
description: A plain HTTP build cache (GET and PUT), with one claim for each replica and one set of lots
version: 0.1.0
