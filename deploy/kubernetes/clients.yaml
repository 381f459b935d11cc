# Headless: the name gives every ready gateway's address, and xorcast-client-0.xorcast-client one.
# Gateways ask for no token, so any pod that can reach them can read the library.
apiVersion: v1
kind: Service
metadata:
  name: xorcast-client
spec:
  clusterIP: None
  selector: {app: xorcast-client}
  ports:
    - {name: http, port: 8480}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: xorcast-client
spec:
  serviceName: xorcast-client
  replicas: 8
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: xorcast-client}
  template:
    metadata:
      labels: {app: xorcast-client}
    spec:
      enableServiceLinks: false  # they would add variables that begin with XORCAST_
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 8470
        runAsGroup: 8470
        seccompProfile: {type: RuntimeDefault}
        fsGroup: 8470
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: client
          image: xorcast
          imagePullPolicy: IfNotPresent
          args: [client]
          env:
            - name: XORCAST_TOKEN
              valueFrom:
                secretKeyRef: {name: xorcast, key: token}
            - {name: XORCAST_URL, value: "http://xorcast-origin:8470"}
            - {name: XORCAST_NATS_URL, value: "nats://xorcast-leaf:4222"}
            - {name: XORCAST_CACHE_DIR, value: /data/cache}  # it holds the client's identity too
            - {name: XORCAST_LOG_FORMAT, value: json}
          ports:
            - {name: http, containerPort: 8480}
          startupProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /-/health, port: http}
            timeoutSeconds: 5
          # Not /-/health, which fails while the origin is away. A restart would not cure that.
          livenessProbe:
            httpGet: {path: /-/status, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 3Gi}
