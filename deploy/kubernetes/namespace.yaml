apiVersion: v1
kind: Namespace
metadata:
  name: steadycast
  labels:
    pod-security.kubernetes.io/enforce: restricted
