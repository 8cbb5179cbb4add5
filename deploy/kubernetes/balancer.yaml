# Balancers keep no state and all hash alike, so any number may run.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: balancer
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: balancer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: balancer}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 99
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: balancer}
      containers:
        - name: haproxy
          image: haproxy:3.2-alpine
          # Without -n, HAProxy sizes its tables for the node's limit on open files, not for this pod's memory.
          args: [-n, "20000", -f, /usr/local/etc/haproxy/haproxy.cfg]
          envFrom:
            - configMapRef: {name: site}
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - {name: BALANCER_BIND, value: ":8080"}
            - {name: INSTANCE_1, value: "steadycast-0.instances.$(NAMESPACE).svc.cluster.local:8080"}
            - {name: INSTANCE_2, value: "steadycast-1.instances.$(NAMESPACE).svc.cluster.local:8080"}
            - {name: INSTANCE_3, value: "steadycast-2.instances.$(NAMESPACE).svc.cluster.local:8080"}
            - {name: ADMIN_PORT_1, value: "9464"}
            - {name: ADMIN_PORT_2, value: "9464"}
            - {name: ADMIN_PORT_3, value: "9464"}
          ports:
            - {name: video, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: video}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /usr/local/etc/haproxy, readOnly: true}
      volumes:
        - name: config
          configMap: {name: haproxy}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: balancer
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: balancer}
---
apiVersion: v1
kind: Service
metadata:
  name: balancer
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local # keeps the viewer's address, which names its group
  selector: {app.kubernetes.io/name: balancer}
  ports:
    - {name: video, port: 80, targetPort: video}
