# A StatefulSet, because the balancer's hash and the players' URLs both need an instance to keep its name.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: steadycast
spec:
  serviceName: instances
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: steadycast}
  template:
    metadata:
      labels: {app.kubernetes.io/name: steadycast}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20 # above limits.drain_s
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: steadycast}
      containers:
        - name: steadycast
          image: steadycast
          envFrom:
            - configMapRef: {name: site}
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: STEADYCAST_PUBLIC_URL, value: "http://$(POD).$(DOMAIN)"}
            - {name: STEADYCAST_FALLBACK_URL, value: "http://$(DOMAIN)"}
            - {name: STEADYCAST_GROUPS_BY, value: "$(GROUPS_BY)"}
            # As many as the cores that are requested below. "auto" would count the node's.
            - {name: STEADYCAST_WORKERS, value: "1"}
            - name: STEADYCAST_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: admin, key: token, optional: true}
          ports:
            - {name: video, containerPort: 8080}
            - {name: admin, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          # No limit on CPU: throttling would hold up the event loop. Measuring uses what is idle.
          # At the memory limit the whole container is killed, so it is above all that the settings allow:
          # measure.cpu_cores processes of measure.memory_mb, the cache, and the workers. To lower it, lower those.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 14Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/steadycast}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: cache, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: steadycast
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: steadycast}
---
# Gives each instance a name inside the cluster. The balancer makes its own health checks.
apiVersion: v1
kind: Service
metadata:
  name: instances
  labels: {app.kubernetes.io/name: steadycast}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: steadycast}
  ports:
    - {name: video, port: 8080}
    - {name: admin, port: 9464}
---
# A public address for each instance. Its load balancer must forward packets, and not terminate TCP.
apiVersion: v1
kind: Service
metadata:
  name: steadycast-0
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: {statefulset.kubernetes.io/pod-name: steadycast-0}
  ports:
    - {name: video, port: 80, targetPort: video}
---
apiVersion: v1
kind: Service
metadata:
  name: steadycast-1
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: {statefulset.kubernetes.io/pod-name: steadycast-1}
  ports:
    - {name: video, port: 80, targetPort: video}
---
apiVersion: v1
kind: Service
metadata:
  name: steadycast-2
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: {statefulset.kubernetes.io/pod-name: steadycast-2}
  ports:
    - {name: video, port: 80, targetPort: video}
